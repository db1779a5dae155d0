import { NextResponse } from "next/server";

// The page behind this guard is static, so Next.js still sends it with a year's s-maxage.
export function proxy(request) {
  if (!request.cookies.has("user")) return NextResponse.redirect(new URL("/account", request.url));
}

export const config = { matcher: "/members" };
