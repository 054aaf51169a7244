import { unsafeCast } from "../../system/json.ts";
import { type Action, type ActionResult, Endpoint } from "../protocol.ts";

// The page's calls to the command that serves it.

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

/** Trades the token in the address, if there is one, for a lasting secret. */
export async function redeemToken(): Promise<void> {
  const token = /^#token=(\w+)/.exec(location.hash)?.[1];
  if (token === undefined) return;
  history.replaceState(null, "", "/");
  try {
    localStorage.setItem(
      SECRET,
      await (await call(Endpoint.session, { method: "POST" }, token)).text(),
    );
  } catch (error) {
    // This browser may be the one that used it. If not, the first view says so.
    if (!(error instanceof Refusal)) throw error;
  }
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
  const given = Object.entries(query).filter(([, value]) => value !== undefined);
  const { body } = await call(`${path}?${new URLSearchParams(given).toString()}`, { signal });
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  for (let read = await reader?.read(); read?.done === false; read = await reader?.read()) {
    yield read.value;
  }
}
