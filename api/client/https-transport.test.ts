import { createServer } from "node:net";
import { expect, test } from "vitest";
import { listening } from "../../test/support/ingress.ts";
import { HttpsTransport } from "./https-transport.ts";

/** A server that hangs up before its handshake, as an agent's relay does while the server is away. */
async function hangingUp(patienceMs, onConnection) {
  const { host, port } = await listening(createServer((socket) => onConnection(socket.destroy())));
  return new HttpsTransport({ servers: [`https://${host}:${port}`] }, patienceMs);
}

test("a write that was never sent is tried once, unless there is patience", async () => {
  const request = { method: "POST", path: "/", body: {} };
  let tries = 0;
  await expect((await hangingUp(0, () => tries++)).json(request)).rejects.toThrow("cannot reach");
  expect(tries).toBe(1);

  const stop = new AbortController();
  const patient = await hangingUp(60_000, () => ++tries === 4 && stop.abort(new Error("enough")));
  await expect(patient.json({ ...request, signal: stop.signal })).rejects.toThrow("enough");
});
