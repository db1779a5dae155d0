import localFont from "next/font/local";
import Link from "next/link";
import Hydrated from "./hydrated";
import "./style.css";

const inter = localFont({ src: "../node_modules/@fontsource/inter/files/inter-latin-400-normal.woff2" });

export const metadata = { title: "Next.js", icons: "/photo.png" };

export default function Layout({ children }) {
  return (
    <html lang="en" className={inter.className}>
      <body>
        <nav>
          <Link href="/">Home</Link> <Link href="/about">About</Link> <Link href="/note">Note</Link>
        </nav>
        <main>{children}</main>
        <Hydrated />
      </body>
    </html>
  );
}
