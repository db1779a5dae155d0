"use client";
import { useEffect, useState } from "react";

export default function Hydrated() {
  const [hydrated, setHydrated] = useState(false);
  useEffect(() => setHydrated(true), []);
  return <footer>{hydrated ? "Hydrated" : "From the server"}</footer>;
}
