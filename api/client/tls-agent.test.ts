import { once } from "node:events";
import { createServer } from "node:tls";
import { expect, onTestFinished, test } from "vitest";
import { listen } from "../../system/listen.ts";
import { issueCertificate, makeAuthority } from "../server/https/issue.ts";
import { HttpsTransport } from "./https-transport.ts";

const DAY_MS = 86_400_000;
const [ours, other] = [await makeAuthority(Date.now()), await makeAuthority(Date.now())];

/** The outcome of a request to a server with such a certificate, and what that server received. */
async function ask({
  signer = ours,
  names = ["127.0.0.1"],
  issuedAt = Date.now(),
  ca = ours.cert,
  serverName,
}) {
  const { cert, key } = await issueCertificate(signer, names, issuedAt, DAY_MS);
  let received = "";
  const server = createServer({ cert, key }, (socket) =>
    socket
      .on("error", () => {})
      .on("data", (data) => {
        received += data;
        socket.end('HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\n"ok"');
      }),
  );
  const closed = once(server, "connection").then(([socket]) => once(socket, "close"));
  const port = await listen(server, { host: "127.0.0.1", port: 0 }, "");
  onTestFinished(() => void server.close());
  const servers = [`https://127.0.0.1:${port}`];
  const transport = new HttpsTransport({ servers, ca, serverName, token: "made-up-token" });
  const outcome = await transport.json({ method: "GET", path: "/" }).catch(String);
  transport.close();
  await closed;
  return { outcome, received };
}

test.each([
  ["its address", {}],
  ["the name that is expected", { names: ["orchctl.internal"], serverName: "orchctl.internal" }],
  ["its address, from one of several authorities", { ca: other.cert + ours.cert }],
])("a server with a certificate for %s gets the request", async (_, given) => {
  expect(await ask(given)).toEqual({
    outcome: "ok",
    received: expect.stringContaining("made-up-token"),
  });
});

test.each([
  ["is from another cluster", { signer: other }, "is not the cluster"],
  ["only names our authority", { signer: { ...ours, key: other.key } }, "is not the cluster"],
  ["is for another address", { names: ["127.0.0.2"] }, "is not for that name"],
  ["lacks the expected name", { serverName: "orchctl.internal" }, "is not for that name"],
  ["has expired", { issuedAt: Date.now() - 2 * DAY_MS }, "is not valid now"],
  ["is not yet valid", { issuedAt: Date.now() + 2 * DAY_MS }, "is not valid now"],
])("a server whose certificate %s gets nothing", async (_, given, message) => {
  expect(await ask(given)).toEqual({ outcome: expect.stringContaining(message), received: "" });
});
