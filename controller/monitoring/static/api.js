// Ask the controller, again and again. An answer is `{data}` or `{error, code}`; code 0 means that none came.

const REFRESH_MS = 2000;
const PATIENCE_MS = 10000;
const KEY = "bandmarket-token";

export const token = {
  rejected: false,
  get: () => sessionStorage.getItem(KEY),
  set(value) {
    sessionStorage.setItem(KEY, value);
    this.rejected = false;
  },
  forget: () => sessionStorage.removeItem(KEY),
};

/**
 * Keep showing a route's answer, until `parameters` gives null.
 * Returns a function that asks at once; a slower, earlier answer is then dropped.
 */
export function poll(route, parameters, show, everyMs = REFRESH_MS) {
  let timer;
  let newest = 0;
  async function refresh() {
    clearTimeout(timer);
    const turn = ++newest;
    const query = parameters();
    if (!query) return;
    const answer = await ask(`api/v1/${route}?${new URLSearchParams(query)}`);
    if (turn !== newest) return;
    if (!document.hidden) timer = setTimeout(refresh, everyMs);
    show(answer);
  }
  return refresh;
}

async function ask(url) {
  const offered = token.get();
  const answer = await get(url, offered ? { Authorization: `Bearer ${asBytes(offered)}` } : {});
  if (answer.code !== 401 || !offered) return answer;
  if (token.get() === offered) {
    token.forget();
    token.rejected = true;
  }
  return ask(url); // the pool's own figures need no token
}

async function get(url, headers) {
  try {
    const response = await fetch(url, { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
    const body = await response.json();
    return response.ok ? { data: body } : { error: body.error ?? `status ${response.status}`, code: response.status };
  } catch {
    return { error: "the controller does not answer", code: 0 };
  }
}

/** A header holds bytes, and the controller reads them as UTF-8. */
const asBytes = (text) => String.fromCharCode(...new TextEncoder().encode(text));
