import { once } from "node:events";
import { createServer, request } from "node:http";
import { connect } from "node:net";
import { buffer } from "node:stream/consumers";
import { describe, expect, test } from "vitest";
import { send } from "../../../test/support/http.ts";
import { exchangeBytes, listening, scripted, startIngress } from "../../../test/support/ingress.ts";

const OK = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
const get = (lines = "", target = "/") =>
  `GET ${target} HTTP/1.1\r\nHost: a.test\r\nConnection: close\r\n${lines}\r\n`;

async function through(answer, asked, options?) {
  const task = await scripted(answer);
  const { http } = await startIngress([task.address], options);
  return { answer: await exchangeBytes(http, asked, options), head: task.heads[0] };
}

describe("a message passes unchanged:", () => {
  const bytes = Buffer.from("/café").toString("latin1");

  test.each([
    ["with its body", `Content-Length: 2\r\n\r\nok`],
    ["before its body has come", `Connection: close\r\n\r\n`],
  ])("the bytes of its headers, %s", async (_, rest) => {
    const lines = `Location: ${bytes}\r\nContent-Disposition: ${bytes}\r\n`;
    const { answer, head } = await through(
      (socket) => {
        socket.write(`HTTP/1.1 302 Found\r\n${rest.replace("\r\n", `\r\n${lines}`)}`, "latin1");
        setTimeout(() => socket.end(), 20);
      },
      get(`X-Name: ${bytes}\r\n`),
    );
    expect(answer).toContain(lines);
    expect(head).toContain(`X-Name: ${bytes}\r\n`);
  });

  test.each(["MKCOL", "DELETE", "OPTIONS", "PROPFIND"])("a %s gains no body", async (method) => {
    const { head } = await through(OK, get().replace("GET", method));
    expect(head).not.toMatch(/transfer-encoding|content-length: [^0]/i);
  });

  test("headers of up to 64 KiB, both ways", async () => {
    const line = `X-Large: ${"a".repeat(60_000)}\r\n`;
    const { answer, head } = await through(OK.replace("\r\n", `\r\n${line}`), get(line));
    expect([head.includes(line), answer.includes(line)]).toEqual([true, true]);
  });

  test("early hints and trailers", async () => {
    const hints = "HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n";
    const final =
      "HTTP/1.1 200 OK\r\nTrailer: X-Sum\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nX-Sum: 7\r\n\r\n";
    const { answer } = await through(hints + final, get());
    expect(answer.startsWith(hints)).toBe(true);
    expect(answer).toMatch(/Trailer: X-Sum\r\n.*\r\n0\r\nX-Sum: 7\r\n\r\n$/s);
  });

  test("the length that a 304 states", async () => {
    const { answer } = await through(
      "HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n",
      get(),
    );
    expect(answer).toMatch(/^HTTP\/1.1 304 .*Content-Length: 9\r\n.*\r\n\r\n$/s);
  });
});

test.each([
  ["two Host lines", get("Host: b.test\r\n"), 400],
  ["a Host with a path in it", get().replace("a.test", "a.test/x"), 400],
  ["headers over 64 KiB", get(`X: ${"a".repeat(66_000)}\r\n`), 431],
  ["both a length and chunks", get("Content-Length: 1\r\nTransfer-Encoding: chunked\r\n"), 400],
  ["an unknown coding", `${get("Transfer-Encoding: gzip, chunked\r\n")}0\r\n\r\n`, 501],
  ["OPTIONS *", get("", "*").replace("GET", "OPTIONS"), 200],
])("a request with %s reaches no task", async (_, asked, status) => {
  const { answer, head } = await through(OK, asked);
  expect([answer.slice(9, 12), head]).toEqual([String(status), undefined]);
});

test("in absolute form, the target's host counts", async () => {
  const { head } = await through(OK, get("", "http://b.test:81/x?y"));
  expect(head).toMatch(/^GET \/x\?y HTTP\/1.1\r\nhost: b.test:81\r\n/);
});

test("a client that has closed its own half gets its answer", async () => {
  const late = (socket) => setTimeout(() => socket.write(OK), 50);
  const { answer } = await through(late, get().replace("close", "keep-alive"), { halfClose: true });
  expect(answer).toMatch(/\r\n\r\nok$/);
});

test.each(["keep-alive", "close"])(
  "an early refusal of an upload arrives, with Connection: %s",
  async (connection) => {
    const refusal = "HTTP/1.1 413 Too Large\r\nConnection: close\r\nContent-Length: 2\r\n\r\nno";
    const task = await scripted((socket) => socket.pause().write(refusal, () => socket.destroy()));
    const { url } = await startIngress([task.address]);
    const body = Buffer.alloc(8_000_000);
    for (let i = 0; i < 10; i++) {
      expect((await send(url, { method: "POST", body, headers: { connection } })).status).toBe(413);
    }
  },
);

test("an answer that breaks off is not passed on as a whole one", async () => {
  const task = await scripted((socket) =>
    socket.end("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n"),
  );
  await expect(send((await startIngress([task.address])).url)).rejects.toThrow(/aborted|hang up/);
});

test("a refused upgrade is an ordinary answer", async () => {
  const asked = get("Upgrade: websocket\r\n").replace("close", "Upgrade");
  const { answer } = await through(OK.replace("200 OK", "403 Forbidden"), asked);
  expect(answer).toMatch(/^HTTP\/1.1 403 .*\r\n\r\nok$/s);
});

test("a slow client holds its task back, and gets every byte", async () => {
  const total = 64 * 2 ** 20;
  let isWritten = false;
  const task = createServer((_, response) =>
    response.end(Buffer.alloc(total), () => (isWritten = true)),
  );
  const { url } = await startIngress([await listening(task)]);
  const [response] = await once(request(url).end(), "response");
  await send(url, { path: "/.." });
  expect(isWritten).toBe(false);
  expect(await buffer(response)).toHaveLength(total);
});

test("the head of a stream arrives before its first event", async () => {
  const task = createServer((_, response) => response.flushHeaders());
  const { url } = await startIngress([await listening(task)]);
  const [response] = await once(request(url).end(), "response");
  expect(response.statusCode).toBe(200);
  response.destroy();
});

test("a client that leaves is no longer waited for", async () => {
  const task = createServer((_, response) => response.write("first"));
  const { url } = await startIngress([await listening(task)]);
  const asked = once(task, "request");
  const [response] = await once(request(url).end(), "response");
  const [, atTask] = await asked;
  response.socket.resetAndDestroy();
  await once(atTask, "close");
  expect(atTask.writableEnded).toBe(false);
});

describe("silence ends", () => {
  const timeouts = { headMs: 200, idleMs: 200 };

  test.each([
    ["before the first byte", ""],
    ["within a head", "GET / HTTP/1.1\r\nHo"],
    ["within a body", "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nab"],
  ])("a client's, %s", async (_, asked) => {
    const { answer } = await through(() => {}, asked, { timeouts });
    expect(answer).toMatch(/^(HTTP\/1.1 408 .*)?$/s);
  });

  test("a client's, before its TLS handshake", async () => {
    const { https } = await startIngress([], { timeouts });
    expect(await buffer(connect(https))).toHaveLength(0);
  });

  test("a task's, with 504, and the client's patience is not held against it", async () => {
    const { answer } = await through(() => {}, get(), { timeouts, route: { timeoutMs: 1000 } });
    expect(answer).toMatch(/^HTTP\/1.1 504 /);
  });
});

describe("behind a proxy", () => {
  const claims =
    "X-Forwarded-For: 6.6.6.6, 203.0.113.7, 10.0.0.9\r\nX-Forwarded-Proto: https\r\nX-Forwarded-Prefix: /p\r\nX_Forwarded_Prefix: /q\r\n";

  test("that is trusted, the client is the last stranger", async () => {
    const trustedProxies = ["127.0.0.1", "10.0.0.0/8"];
    const { head } = await through(OK, get(claims), {
      trustedProxies,
      route: { redirect: "always" },
    });
    expect(head.match(/^X.*/gm)).toEqual([
      "X-Forwarded-Prefix: /p",
      "X-Forwarded-For: 203.0.113.7, 10.0.0.9, 127.0.0.1",
      "X-Real-IP: 203.0.113.7",
      "X-Forwarded-Host: a.test",
      "X-Forwarded-Port: 443",
      "X-Forwarded-Proto: https",
    ]);
  });

  test("that is not, nothing of it is believed", async () => {
    const { head } = await through(OK, get(claims), { trustedProxies: ["10.0.0.0/8"] });
    expect(head).not.toMatch(/6\.6|203|https|Prefix/);
  });
});
