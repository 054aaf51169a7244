import { once } from "node:events";
import { appendFileSync, cpSync, rmSync, symlinkSync } from "node:fs";
import { Agent, createServer } from "node:http";
import { connect } from "node:net";
import { join } from "node:path";
import { expect, test } from "vitest";
import { WebSocket, WebSocketServer } from "ws";
import { edgePidOf } from "../../hack/lab/edge.ts";
import { isRunning } from "../../controllers/node/runtime/process/table.ts";
import { send, underLoad } from "../support/http.ts";
import { listening } from "../support/ingress.ts";
import { Cluster, ingress, loopbackService, task, until, useLab } from "../support/lab.ts";

const lab = useLab();
const host = lab.local;
const root = join(import.meta.dirname, "../..");
const isEdge = (pid) => isRunning(pid, "edge.cjs");

async function startSite({ on = host, dataDir, flags = [] }: any = {}) {
  const backend = createServer((_, response) => response.end("up"));
  new WebSocketServer({ server: backend }).on("connection", (socket) =>
    socket.on("message", (data) => socket.send(data)),
  );
  const { port: backendPort } = await listening(backend);
  const port = await host.freePort();
  const cluster = await Cluster.start(on, {
    dataDir,
    flags: ["--ingress-http", `127.0.0.1:${port}`, ...flags],
  });
  const objects = [...loopbackService("site", backendPort), ingress("site", "a.test", 80)];
  await cluster.apply(objects, "--wait");
  const visit = (options = {}) =>
    send(`http://127.0.0.1:${port}`, { headers: { host: "a.test" }, ...options });
  return { cluster, port, visit };
}

/** A copy of the built package whose edge differs, as after an upgrade. */
function otherBuild(name, change) {
  const folder = join(lab.folder, name);
  for (const path of ["dist", "package.json"]) {
    cpSync(join(root, path), join(folder, path), { recursive: true });
  }
  symlinkSync(join(root, "node_modules"), join(folder, "node_modules"));
  appendFileSync(join(folder, "dist/edge.cjs"), change);
  return host.withOrchctl(process.execPath, join(folder, "dist/orchctl.cjs"));
}

test("no request fails while the server is killed, is down, and starts again", async () => {
  const { cluster, visit } = await startSite();
  const edge = await edgePidOf(cluster.server);
  const answers = await underLoad(visit, async () => {
    await cluster.server.stop("SIGKILL");
    await visit();
    await cluster.server.start();
    await cluster.apply(ingress("site", "a.test", 80, { annotations: { a: "b" } }), "--wait");
    await cluster.server.restart();
  });
  expect(Object.keys(answers)).toEqual(["200 up"]);
  expect(await edgePidOf(cluster.server)).toBe(edge);
});

test("an upgrade replaces the edge with no failed request, and lets a WebSocket finish", async () => {
  const { cluster, port, visit } = await startSite();
  const old = await edgePidOf(cluster.server);
  const socket = new WebSocket(`ws://127.0.0.1:${port}`, { headers: { host: "a.test" } });
  await once(socket, "open");
  const agent = new Agent({ keepAlive: true });
  let turn = 0;
  const answers = await underLoad(
    () => visit(turn++ % 2 === 0 ? { agent, method: "POST", body: "x" } : {}),
    async () => {
      cluster.server.host = otherBuild("newer", "\n// newer\n");
      await cluster.server.restart();
      await expect.poll(() => edgePidOf(cluster.server)).not.toBe(old);
      await cluster.apply(ingress("site", "a.test", 80, { annotations: { a: "b" } }), "--wait");
    },
  );
  expect(Object.keys(answers)).toEqual(["200 up"]);

  socket.send("still here");
  expect(String((await once(socket, "message"))[0])).toBe("still here");
  socket.close();
  agent.destroy();
  await expect.poll(() => isEdge(old)).toBe(false);
  expect((await visit()).text).toBe("up");
});

test("a new edge that cannot start leaves the old one serving, and following changes", async () => {
  const { cluster, visit } = await startSite();
  cluster.server.host = otherBuild("broken", "\nprocess.exit(3);\n");
  await cluster.server.restart();
  await cluster.server.child.printed(/could not upgrade the edge/);
  await cluster.apply(ingress("site", "b.test", 80), "--wait");
  expect((await visit({ headers: { host: "b.test" } })).text).toBe("up");
});

test("an edge that is killed is started again", async () => {
  const { cluster, visit } = await startSite();
  const old = await edgePidOf(cluster.server);
  process.kill(old, "SIGKILL");
  await expect.poll(() => isEdge(old)).toBe(false);
  expect((await until("it serves again", visit)).text).toBe("up");
});

test("uninstall stops it, even in a folder too deep for a socket", async () => {
  const dataDir = join(host.folder, "d".repeat(120));
  const { cluster, visit } = await startSite({ dataDir });
  await cluster.server.stop();
  expect((await visit()).text).toBe("up");
  await host.orchctl(["uninstall", "server", "--data-dir", dataDir]).output();
  await expect(visit()).rejects.toThrow("ECONNREFUSED");
});

test("it stops by itself once its data folder has been removed", async () => {
  const { cluster } = await startSite();
  const edge = await edgePidOf(cluster.server);
  await cluster.server.stop();
  rmSync(cluster.server.dataDir, { recursive: true });
  await expect.poll(() => isEdge(edge)).toBe(false);
});

test("its counts are in the node's metrics, and it ends with the last Ingress", async () => {
  const metrics = `127.0.0.1:${await host.freePort()}`;
  const { cluster, visit } = await startSite({ flags: ["--metrics-listen", metrics] });
  await visit();
  expect((await send(`http://${metrics}/metrics`)).text).toContain(
    'orchctl_ingress_requests_total{namespace="default",ingress="site",code="200"} 1\n',
  );
  const edge = await edgePidOf(cluster.server);
  await cluster.ctl("delete", "ingress/site");
  await expect.poll(() => isEdge(edge)).toBe(false);
});

test("port-forward says nothing of connections that end well", async () => {
  const cluster = await Cluster.start(host);
  const port = await host.freePort();
  const serve = `require("http").createServer((_, r) => r.end("up")).listen(${port})`;
  const probe = { readinessProbe: { tcpSocket: { port }, periodSeconds: 1 } };
  const spec = { command: [process.execPath, "-e", serve], restartPolicy: "Always", ...probe };
  await cluster.apply(task("web", spec), "--wait");
  const forward = cluster.spawn(["port-forward", "web", `:${port}`]);
  const [, local] = await forward.printed(/127.0.0.1:(\d+)/);
  for (let i = 0; i < 10; i++) {
    expect((await send(`http://127.0.0.1:${local}`)).text).toBe("up");
    const socket = connect(Number(local), "127.0.0.1");
    socket.write("GET / HTTP/1.1\r\nHost: a\r\n\r\n");
    await once(socket, "data");
    await once(i % 2 === 0 ? socket.destroy() : socket.resetAndDestroy(), "close");
  }
  await send(`http://127.0.0.1:${local}`);
  expect((await forward.stop("SIGINT")).stderr).toBe("");
});
