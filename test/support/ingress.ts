import { once } from "node:events";
import { connect, createServer } from "node:net";
import { buffer } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import { Ingress } from "../../controllers/node/ingress/ingress.ts";
import { systemClock as clock } from "../../system/clock.ts";
import { consoleLog as log } from "../../system/log.ts";

/** Listens on loopback until the test ends, and returns the address. */
export async function listening(server) {
  const sockets = new Set<any>();
  server.on("connection", (socket) => sockets.add(socket));
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return { host: "127.0.0.1", port: server.address().port };
}

/** The real proxy in this process, with one route for every host. */
export async function startIngress(targets, { timeouts, ...initial }: any = {}) {
  const ingress = new Ingress({ clock, log }, timeouts);
  const [http, https] = await Promise.all(
    [false, true].map((secure) =>
      listening(createServer((socket) => ingress.connections.accept(socket, secure))),
    ),
  );
  const configure = (now, { route = {}, backend = {}, ...config }: any = initial) =>
    ingress.configure({
      http,
      https,
      trustedProxies: [],
      certificates: [],
      challenges: [],
      backends: [{ id: "b", protocol: "http1", targets: now, holds: false, ...backend }],
      sites: [
        {
          host: "",
          rules: [],
          fallback: {
            ingress: "shop/site",
            backend: "b",
            redirect: "never",
            timeoutMs: 0,
            ...route,
          },
        },
      ],
      ...config,
    });
  configure(targets);
  onTestFinished(() => ingress.configure(undefined));
  return { ingress, configure, http, https, url: `http://127.0.0.1:${http.port}` };
}

/** Sends these bytes, and returns all that comes back until the connection closes. One character is one byte. */
export async function exchangeBytes({ host, port }, request, { halfClose = false } = {}) {
  const socket = connect({ host, port });
  socket[halfClose ? "end" : "write"](request, "latin1");
  return (await buffer(socket)).toString("latin1");
}

/** A task that gives `answer` to whatever head it gets, and remembers those. */
export async function scripted(answer) {
  const heads: string[] = [];
  const server = createServer((socket) => {
    let held = "";
    socket
      .on("error", () => {})
      .on("data", (chunk) => {
        held += chunk.toString("latin1");
        if (!held.includes("\r\n\r\n")) return;
        heads.push(held);
        held = "";
        if (typeof answer === "string") socket.write(answer, "latin1");
        else answer(socket, heads.length);
      });
  });
  return { address: await listening(server), heads };
}
