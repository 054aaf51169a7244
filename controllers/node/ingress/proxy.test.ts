import { once } from "node:events";
import { Agent, createServer } from "node:http";
import { expect, test } from "vitest";
import { send } from "../../../test/support/http.ts";
import { listening, scripted, startIngress } from "../../../test/support/ingress.ts";

const OK = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
const named = (name) => createServer((_, response) => response.end(name));

async function deadAddress() {
  const server = createServer();
  const address = await listening(server);
  server.close();
  return address;
}

test("requests take turns among the tasks, on connections that are kept", async () => {
  const tasks = [named("a"), named("b")];
  let connections = 0;
  for (const task of tasks) task.on("connection", () => connections++);
  const { url } = await startIngress(await Promise.all(tasks.map(listening)));
  let answers = "";
  for (let i = 0; i < 10; i++) answers += (await send(url)).text;
  expect([answers, connections]).toEqual(["bababababa", 2]);
});

test("a request that no task has seen goes to another, body and all", async () => {
  const echo = await listening(createServer((incoming, response) => incoming.pipe(response)));
  const { url } = await startIngress([echo, await deadAddress()]);
  expect((await send(url, { method: "POST", body: "whole" })).text).toBe("whole");
});

test.each([
  ["GET", 200, 2],
  ["POST", 502, 1],
  ["DELETE", 502, 1],
])("a %s that a task hangs up on ends with %i", async (method, status, seen) => {
  const task = await scripted((socket, count) =>
    count === 1 ? socket.destroy() : socket.write(OK),
  );
  const { url } = await startIngress([task.address]);
  expect([(await send(url, { method })).status, task.heads.length]).toEqual([status, seen]);
});

test("a task that leaves finishes its requests, gets no more, and is left no connection", async () => {
  const leaving = createServer();
  const { url, configure } = await startIngress([await listening(leaving)]);
  const pending = send(url);
  const [{ socket }, response] = await once(leaving, "request");
  configure([await listening(named("new"))]);
  expect((await send(url)).text).toBe("new");
  response.end("old");
  expect((await pending).text).toBe("old");
  await expect.poll(() => socket.destroyed).toBe(true);
});

test("a request is held until a task comes, if its Service asks for that", async () => {
  const options = { backend: { holds: true } };
  const { url, configure } = await startIngress([await deadAddress()], options);
  const pending = send(url, { method: "POST", body: "x" });
  await send(`${url}/%2e%2e%2f`);
  configure([await listening(named("new"))]);
  expect((await pending).text).toBe("new");
});

test("while the Ingress drains, a kept connection serves one more request and closes", async () => {
  const { url, ingress } = await startIngress([await listening(named("a"))]);
  const agent = new Agent({ keepAlive: true });
  expect((await send(url, { agent })).headers.connection).toBe("keep-alive");
  ingress.connections.drain();
  expect(await send(url, { agent })).toMatchObject({ text: "a", headers: { connection: "close" } });
});

test("plain HTTP is redirected, but not a challenge, and not before there is a certificate", async () => {
  const targets = [await listening(named("a"))];
  const challenges = [{ host: "a.test", token: "t", response: "proof" }];
  const { url, https, configure } = await startIngress(targets, {
    route: { redirect: "always" },
    challenges,
  });
  const visit = (path, host = "a.test:80") => send(url + path, { headers: { host } });
  expect(await visit("/x?y")).toMatchObject({
    status: 308,
    headers: { location: `https://a.test:${https.port}/x?y` },
  });
  expect((await visit("/.well-known/acme-challenge/t")).text).toBe("proof");
  expect((await visit("/.well-known/acme-challenge/t", "b.test")).status).toBe(308);
  configure(targets, { route: { redirect: "withCertificate" } });
  expect((await visit("/")).text).toBe("a");
});

test("requests are counted by Ingress and status, with their durations", async () => {
  const { url, ingress, configure } = await startIngress([await listening(named("a"))]);
  await send(url);
  await send(url);
  configure([]);
  await send(url);
  const labels = 'namespace="shop",ingress="site"';
  expect(ingress.metrics.format().split("\n")).toEqual(
    expect.arrayContaining([
      `orchctl_ingress_requests_total{${labels},code="200"} 2`,
      `orchctl_ingress_requests_total{${labels},code="503"} 1`,
      `orchctl_ingress_request_duration_seconds_bucket{${labels},le="+Inf"} 3`,
    ]),
  );
});
