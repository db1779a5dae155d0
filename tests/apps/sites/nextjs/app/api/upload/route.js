import { cookies } from "next/headers";

// One URL, a picture for each user, and no Cache-Control: Next.js adds none to a route handler.
export async function GET() {
  const picture = globalThis.uploads?.get((await cookies()).get("user")?.value);
  if (!picture) return new Response("Log in first", { status: 401 });
  return new Response(picture, { headers: { "Content-Type": "image/png" } });
}
