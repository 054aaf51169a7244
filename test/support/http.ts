import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import { text } from "node:stream/consumers";
import { setTimeout as delay } from "node:timers/promises";

const ignore = () => {};

/** One request on a connection of its own. An object as `body` is sent as JSON. */
export async function send(url, { body, headers = {}, ...options }: any = {}) {
  const json = typeof body === "object" && !Buffer.isBuffer(body);
  const payload = json ? JSON.stringify(body) : body;
  const length = payload === undefined ? {} : { "content-length": Buffer.byteLength(payload) };
  const outgoing = (url.startsWith("https") ? https : http).request(url, {
    agent: false,
    headers: { ...(json ? { "content-type": "application/json" } : {}), ...length, ...headers },
    ...options,
  });
  // An upload that is answered early may fail after the request has let go of its socket.
  outgoing.once("socket", (socket) => socket.off("error", ignore).on("error", ignore));
  const [response] = await once(outgoing.end(payload), "response");
  outgoing.on("error", ignore);
  const content = await text(response);
  return {
    status: response.statusCode,
    headers: response.headers,
    text: content,
    json: () => JSON.parse(content),
  };
}

/** A request to a cluster's API, by default as its administrator. */
export function api(
  cluster,
  method,
  path,
  { token = cluster.access.token, headers = {}, ...options }: any = {},
) {
  const authorization = token === null ? {} : { authorization: `Bearer ${token}` };
  return send(cluster.access.servers[0] + path, {
    method,
    ca: cluster.access.ca,
    headers: { ...authorization, ...headers },
    ...options,
  });
}

/** Sends requests steadily for as long as `work` takes, and counts the answers by what they were. */
export async function underLoad(request, work) {
  const answers: Record<string, number> = {};
  let going = true;
  const client = async () => {
    for (let sent = 0; going && sent < 5000; sent++) {
      const answer = await request().then(
        ({ status, text: body }) => `${status} ${body.trim()}`,
        String,
      );
      answers[answer] = (answers[answer] ?? 0) + 1;
      await delay(25);
    }
  };
  const clients = [client(), client()];
  try {
    await work();
  } finally {
    going = false;
    await Promise.all(clients);
  }
  return answers;
}
