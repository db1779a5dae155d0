// The token stays in this tab. A cookie would go to every other port of the host too, such as the site's.
const KEY = "edgeward-token";

export const hasToken = () => sessionStorage.getItem(KEY) !== null;
export const keepToken = (token) => sessionStorage.setItem(KEY, token.trim());
export const forgetToken = () => sessionStorage.removeItem(KEY);

function authorization() {
  const bytes = new TextEncoder().encode(sessionStorage.getItem(KEY) ?? "");
  return `Bearer ${String.fromCharCode(...bytes.filter((byte) => byte >= 32))}`;
}

async function call(path, options) {
  let response, answer;
  try {
    response = await fetch(`api/v1/${path}`, { ...options, headers: { Authorization: authorization() } });
    answer = await response.json();
  } catch {
    throw new Error("the controller does not answer");
  }
  // A purge that some edge has not confirmed is a report, whatever its status.
  if (response.ok || "confirmed" in answer) return answer;
  throw Object.assign(new Error(answer.error), { status: response.status });
}

export const get = (name, query = {}) =>
  call(`${name}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(10_000) });
export const post = (name, body) => call(name, { method: "POST", body: JSON.stringify(body) });
