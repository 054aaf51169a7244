import { once } from "node:events";
import { createServer as createHttp1Server } from "node:http";
import { connect, constants, createServer } from "node:http2";
import { buffer, text } from "node:stream/consumers";
import { describe, expect, onTestFinished, test } from "vitest";
import { issueCertificate, makeAuthority } from "../../../api/server/https/issue.ts";
import { send } from "../../../test/support/http.ts";
import { listening, scripted, startIngress } from "../../../test/support/ingress.ts";

const authority = await makeAuthority(Date.now());
const pem = await issueCertificate(authority, ["a.test"], Date.now(), 3_600_000);
const certificates = [{ id: "shop/a", hosts: ["a.test"], pem }];

function sessionTo(url, options = {}) {
  const session = connect(url, { ca: authority.cert, servername: "a.test", ...options });
  onTestFinished(() => session.destroy());
  return session;
}

async function secureSession(targets, options = {}) {
  const started = await startIngress(targets, { certificates, ...options });
  return { ...started, session: sessionTo(`https://127.0.0.1:${started.https.port}`) };
}

describe("a client that speaks HTTP/2", () => {
  test("reaches a task that does not, with its cookies joined and its body whole", async () => {
    const task = createHttp1Server((incoming, response) => {
      response.setHeader("seen", [incoming.headers.host, incoming.headers.cookie].join());
      incoming.pipe(response);
    });
    const { session } = await secureSession([await listening(task)]);
    const body = Buffer.alloc(5_000_000, "x");
    const stream = session.request({
      ":method": "PUT",
      ":authority": "a.test",
      cookie: ["a=1", "b=2"],
    });
    const [headers] = await once(stream.end(body), "response");
    expect(headers.seen).toBe("a.test,a=1; b=2");
    expect((await buffer(stream)).equals(body)).toBe(true);
  });

  test("gets it too after being asked for another key share", async () => {
    const { https } = await startIngress([], { certificates });
    const session = sessionTo(`https://127.0.0.1:${https.port}`, { ecdhCurve: "ffdhe8192:X25519" });
    await once(session, "connect");
    expect(session.alpnProtocol).toBe("h2");
  });

  test("gets an answer whose headers repeat, or are about a connection", async () => {
    const task = await scripted(
      "HTTP/1.1 200 OK\r\nX-Content-Type-Options: nosniff\r\nX-Content-Type-Options: nosniff\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\nKeep-Alive: timeout=5\r\nContent-Length: 2\r\n\r\nok",
    );
    const stream = (await secureSession([task.address])).session.request();
    expect((await once(stream, "response"))[0]).toMatchObject({
      "x-content-type-options": "nosniff",
      "set-cookie": ["a=1", "b=2"],
    });
    expect(await text(stream)).toBe("ok");
  });

  test("gets an early refusal of its upload", async () => {
    const refusal = "HTTP/1.1 413 Too Large\r\nConnection: close\r\nContent-Length: 2\r\n\r\nno";
    const task = await scripted((socket) => socket.pause().write(refusal, () => socket.destroy()));
    const stream = (await secureSession([task.address])).session.request({ ":method": "POST" });
    expect(await text(stream.end(Buffer.alloc(8_000_000)))).toBe("no");
  });

  test("keeps its connection when the certificate changes, and is told to go when the Ingress drains", async () => {
    const targets = [await listening(createHttp1Server((_, response) => response.end("ok")))];
    const { session, configure, ingress } = await secureSession(targets);
    expect(await text(session.request())).toBe("ok");
    const next = await issueCertificate(authority, ["a.test"], Date.now(), 3_600_000);
    configure(targets, { certificates: [{ ...certificates[0], pem: next }] });
    const onItsWay = session.request();
    ingress.connections.drain();
    const [answer] = await Promise.all([text(onItsWay), once(session, "goaway")]);
    expect(answer).toBe("ok");
  });
});

describe("a task that speaks HTTP/2", () => {
  const backend = { protocol: "http2" };
  const call = { ":method": "POST", "content-type": "application/grpc", te: "trailers" };

  async function grpcServer() {
    const server = createServer().on("stream", (stream, headers) => {
      stream.on("error", () => {});
      if (headers[":path"] === "/missing") {
        return stream.respond({ ":status": 200, "grpc-status": 12 }, { endStream: true });
      }
      stream.respond({ ":status": 200, "seen-te": headers.te }, { waitForTrailers: true });
      if (headers[":path"] === "/crash") {
        return stream.write("a", () => stream.destroy(new Error("crash")));
      }
      stream.on("wantTrailers", () => stream.sendTrailers({ "grpc-status": 0 })).pipe(stream);
    });
    return { server, targets: [await listening(server)] };
  }

  test.each(["with TLS", "without"])(
    "streams both ways and ends with trailers, %s",
    async (how) => {
      const { session, url } = await secureSession((await grpcServer()).targets, { backend });
      const stream = (how === "without" ? sessionTo(url) : session).request(call);
      expect((await once(stream, "response"))[0]["seen-te"]).toBe("trailers");
      for (const message of ["one", "two"]) {
        stream.write(message);
        expect(String(await once(stream, "data"))).toBe(message);
      }
      expect((await once(stream.end(), "trailers"))[0]["grpc-status"]).toBe("0");
    },
  );

  test("keeps an answer that is only headers so", async () => {
    const { session } = await secureSession((await grpcServer()).targets, { backend });
    const [headers, flags] = await once(
      session.request({ ...call, ":path": "/missing" }),
      "response",
    );
    expect([headers["grpc-status"], flags & constants.NGHTTP2_FLAG_END_STREAM]).toEqual(["12", 1]);
  });

  test("has its reset passed on, and hears of the client's", async () => {
    const { server, targets } = await grpcServer();
    const { session } = await secureSession(targets, { backend });
    const crashing = session.request({ ...call, ":path": "/crash" }).resume();
    expect((await once(crashing, "error"))[0].message).toContain("INTERNAL_ERROR");

    const arrived = once(server, "stream");
    const stream = session.request(call).on("error", () => {});
    const [atTask] = await arrived;
    stream.destroy(new Error("cancelled"));
    await expect.poll(() => atTask.rstCode).toBe(constants.NGHTTP2_CANCEL);
  });

  test("also serves a client that does not", async () => {
    const { url } = await startIngress((await grpcServer()).targets, { backend });
    expect((await send(url, { method: "POST", body: "hello" })).text).toBe("hello");
  });

  test("is given up on if it turns out not to", async () => {
    const task = await listening(createHttp1Server((_, response) => response.end()));
    expect((await send((await startIngress([task], { backend })).url)).status).toBe(502);
  });
});
