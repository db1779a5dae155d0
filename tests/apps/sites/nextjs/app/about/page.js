import { draftMode } from "next/headers";
import styles from "./about.module.css";

export default async function About() {
  const { isEnabled } = await draftMode();
  return <h1 className={styles.title}>{isEnabled ? "Draft" : "About"}</h1>;
}
