import Image from "next/image";
import Counter from "./counter";

export default function Home() {
  return (
    <>
      <h1>Home</h1>
      <Counter />
      <Image src="/photo.png" alt="Optimised" width={320} height={200} preload />
      <Image src="/photo.png" alt="Lazy" width={64} height={40} />
      <img src="/plain.png" alt="Plain" width={160} />
      <img src="/plain.png?deferred" alt="Deferred" width={64} loading="lazy" />
    </>
  );
}
