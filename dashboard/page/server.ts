import { unsafeCast } from "../../system/json.ts";
import { type Action, type ActionResult, type Download, Endpoint } from "../protocol.ts";

// The page's calls to the command or server that serves it.

/** Unlike a cookie, what is stored here belongs to this port alone. */
const SECRET = "orchctl.secret";

export class Refusal extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

async function call(
  path: string,
  init: RequestInit,
  secret: string | null = localStorage.getItem(SECRET),
): Promise<Response> {
  const response = await fetch(path, { ...init, headers: { authorization: `Bearer ${secret}` } });
  if (!response.ok) throw new Refusal(response.status, await response.text());
  return response;
}

/** Whether the cluster's server serves this page, so that people sign in and out. */
export const isShared = "shared" in document.body.dataset;

/** Trades a credential or a link's token for a lasting secret. */
export async function signIn(token: string): Promise<void> {
  const response = await call(Endpoint.session, { method: "POST" }, token);
  localStorage.setItem(SECRET, await response.text());
}

export async function signOut(): Promise<void> {
  await call(Endpoint.session, { method: "DELETE" }).finally(() => {
    localStorage.removeItem(SECRET);
    location.reload();
  });
}

/** Signs in with the token in the address, if there is one. */
export async function redeemToken(): Promise<void> {
  const [, token, namespace] = /^#token=([\w.]+)(?:&namespace=([-\w]+))?/.exec(location.hash) ?? [];
  if (token === undefined) return;
  history.replaceState(null, "", namespace === undefined ? "/" : `/#/${namespace}/overview`);
  try {
    await signIn(token);
  } catch (error) {
    // This browser may be the one that used it. If not, the first view says so.
    if (!(error instanceof Refusal)) throw error;
  }
}

function get(path: string, query: object, signal?: AbortSignal): Promise<Response> {
  const given = Object.entries(query).filter(([, value]) => value !== undefined);
  return call(`${path}?${new URLSearchParams(given).toString()}`, { signal });
}

export async function fetchJson<T>(path: string, query: object, signal: AbortSignal): Promise<T> {
  return unsafeCast<T>(await (await get(path, query, signal)).json());
}

/** A plain link could not carry the secret. */
export async function download(wanted: Download): Promise<void> {
  const response = await get(Endpoint.artifact, wanted);
  const link = document.createElement("a");
  link.download = decodeURIComponent(
    response.headers.get("content-disposition")?.split("''")[1] ?? "",
  );
  link.href = URL.createObjectURL(await response.blob());
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

export async function perform(action: Action): Promise<ActionResult> {
  const response = await call(Endpoint.action, { method: "POST", body: JSON.stringify(action) });
  return unsafeCast<ActionResult>(await response.json());
}

/** The text of a response, piece by piece as it comes. */
export async function* stream(
  path: string,
  query: object,
  signal: AbortSignal,
): AsyncGenerator<string> {
  const { body } = await get(path, query, signal);
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  for (let read = await reader?.read(); read?.done === false; read = await reader?.read()) {
    yield read.value;
  }
}
