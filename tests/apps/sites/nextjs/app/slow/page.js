import { existsSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { Suspense } from "react";

// The test makes the file once it has seen the shell.
async function SlowPart({ searchParams }) {
  const { until } = await searchParams;
  while (!existsSync(/* turbopackIgnore: true */ until)) await setTimeout(20);
  return <p>The slow part</p>;
}

export default function Slow({ searchParams }) {
  return (
    <>
      <h1>The shell</h1>
      <Suspense fallback={<p>Waiting</p>}>
        <SlowPart searchParams={searchParams} />
      </Suspense>
    </>
  );
}
