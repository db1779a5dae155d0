export function GET() {
  return Response.json(String(process.hrtime.bigint()));
}
