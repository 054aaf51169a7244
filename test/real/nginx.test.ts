import { createHash } from "node:crypto";
import { once } from "node:events";
import { createServer, request } from "node:http";
import { connect, createServer as createTcpServer } from "node:net";
import { buffer } from "node:stream/consumers";
import * as fc from "fast-check";
import { expect, test } from "vitest";
import { listening, startIngress } from "../support/ingress.ts";
import { until, useLab } from "../support/lab.ts";

// The same odd but legal requests and answers go through nginx and through the Ingress. Both are
// written byte by byte, and what comes out of each proxy has to mean the same.

const lab = useLab();

const bytes = fc
  .uint8Array({ maxLength: 3000 })
  .map((each) => Buffer.from(each).toString("latin1"));
const body = fc.oneof(
  bytes,
  fc.constant("x".repeat(200_000)),
  fc.constant("0\r\n\r\nGET / HTTP/1.1\r\n\r\n"),
);
const value = fc.oneof(
  fc.stringMatching(/^([!-~\x80-\xff]([ \t!-~\x80-\xff]{0,30}[!-~\x80-\xff])?)?$/),
  fc.constant("v".repeat(20_000)),
);
const headers = (...names) =>
  fc.array(
    fc.record({
      name: fc.mixedCase(fc.constantFrom("x-a", "x-b", "x_c", "x.d!", ...names)),
      space: fc.constantFrom(" ", "", "   "),
      value,
    }),
    { maxLength: 3 },
  );
const framing = fc.record({
  isChunked: fc.boolean(),
  chunkSize: fc.constantFrom(1000, 7, 70_000),
  extension: fc.constantFrom("", ";a=b", ';a="b c"'),
});

const requests = fc.record({
  method: fc.constantFrom(
    "GET",
    "HEAD",
    "POST",
    "PUT",
    "PATCH",
    "DELETE",
    "OPTIONS",
    "MKCOL",
    "REPORT",
  ),
  target: fc.stringMatching(
    /^(\/([a-c~:@!$&'()*+,;=]|%20|%C3%A9|%2F|%25){0,4}){1,3}(\?[a-c=&%?/+]{0,8})?$/,
  ),
  isAbsolute: fc.boolean(),
  isOld: fc.boolean(),
  headers: headers("accept", "cookie", "cache-control"),
  body: fc.option(body, { nil: undefined }),
  framing,
});

const answers = fc.record({
  status: fc.constantFrom(200, 201, 204, 206, 299, 301, 304, 404, 418, 500, 503),
  reason: fc.constantFrom("OK", "", "Not So Good"),
  headers: headers("set-cookie", "link", "content-disposition"),
  body,
  framing,
  endsByClosing: fc.boolean(),
});

const lines = (list) =>
  list.map(({ name, space, value: text }) => `${name}:${space}${text}${space}\r\n`).join("");

function framed(content, { isChunked, chunkSize, extension }) {
  if (!isChunked) return { head: `Content-Length: ${content.length}\r\n`, rest: content };
  const size = Math.max(chunkSize, content.length / 50);
  const chunks = content.match(new RegExp(`[^]{1,${Math.ceil(size)}}`, "g")) ?? [];
  const rest = chunks.map((each) => `${each.length.toString(16)}${extension}\r\n${each}\r\n`);
  return { head: "Transfer-Encoding: chunked\r\n", rest: `${rest.join("")}0\r\n\r\n` };
}

function formatRequest(asked) {
  const how = { ...asked.framing, isChunked: asked.framing.isChunked && !asked.isOld };
  const { head = "", rest = "" } = asked.body === undefined ? {} : framed(asked.body, how);
  const target = (asked.isAbsolute ? "http://a.test" : "") + asked.target;
  const first = `${asked.method} ${target} HTTP/${asked.isOld ? "1.0" : "1.1"}`;
  return `${first}\r\nHost: a.test\r\nConnection: close\r\n${lines(asked.headers)}${head}\r\n${rest}`;
}

function formatAnswer(answer, method) {
  const closing = { head: "", rest: answer.body };
  const { head, rest } = answer.endsByClosing ? closing : framed(answer.body, answer.framing);
  const hasNone = answer.status === 204 || answer.status === 304;
  const start = `HTTP/1.1 ${answer.status} ${answer.reason}\r\nConnection: close\r\n${lines(answer.headers)}`;
  return `${start}${hasNone ? "" : head}\r\n${hasNone || method === "HEAD" ? "" : rest}`;
}

/** The headers that the test itself sent, in order, and the body's digest. */
async function meaningOf(message, sent) {
  const names = new Set(sent.map(({ name }) => name.toLowerCase()));
  const pairs = message.rawHeaders.flatMap((name, i) =>
    i % 2 === 0 && names.has(name.toLowerCase()) ? `${name}: ${message.rawHeaders[i + 1]}` : [],
  );
  return {
    headers: pairs,
    body: createHash("sha256")
      .update(await buffer(message))
      .digest("hex"),
  };
}

/** Has Node's own client parse an answer that has been captured. */
async function parseAnswer(raw, method, replay) {
  replay.next = raw;
  const [message] = await once(
    request({ ...replay.address, method, agent: false, maxHeaderSize: 2 ** 17 }).end(),
    "response",
  );
  return message;
}

async function startNginx(upstream) {
  const host = lab.local;
  const port = await host.freePort();
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (use) => `${use}_temp_path ${host.folder}/${use};`,
  );
  const config = `daemon off; master_process off; pid ${host.folder}/pid; error_log stderr; events {}
    http {
      access_log off; ${temporary.join(" ")}
      client_max_body_size 0; client_body_buffer_size 1m; large_client_header_buffers 4 64k;
      underscores_in_headers on; ignore_invalid_headers off;
      server {
        listen 127.0.0.1:${port};
        location / {
          proxy_pass http://127.0.0.1:${upstream.port}; proxy_http_version 1.1; proxy_set_header Host $host;
          proxy_buffering off; proxy_buffer_size 64k; proxy_buffers 8 64k; proxy_redirect off;
        }
      }
    }`;
  host.start(["nginx", "-e", "stderr", "-c", host.file("nginx.conf", config)]);
  await until("nginx listens", () => once(connect(port, "127.0.0.1").end(), "connect"));
  return { host: "127.0.0.1", port };
}

test("the Ingress passes on what nginx passes on", async () => {
  let current, seen;
  const task = createServer({ maxHeaderSize: 2 ** 17 }, (incoming) => {
    const {
      method,
      url,
      headers: { host },
    } = incoming;
    void meaningOf(incoming, current.asked.headers).then((meaning) => {
      seen = { method, url, host, ...meaning };
      incoming.socket.end(formatAnswer(current.answer, method), "latin1");
    });
  });
  const upstream = await listening(task);
  const replay: any = {};
  replay.address = await listening(
    createTcpServer((socket) => socket.once("data", () => socket.end(replay.next))),
  );
  const proxies = [await startNginx(upstream), (await startIngress([upstream])).http];

  async function through(proxy) {
    seen = undefined;
    const socket = connect(proxy);
    socket.write(formatRequest(current.asked), "latin1");
    const message = await parseAnswer(await buffer(socket), current.asked.method, replay);
    return {
      seen,
      status: message.statusCode,
      ...(await meaningOf(message, current.answer.headers)),
    };
  }

  await fc.assert(
    fc.asyncProperty(requests, answers, async (asked, answer) => {
      current = { asked, answer };
      const [theirs, ours] = [await through(proxies[0]), await through(proxies[1])];
      expect(ours).toEqual(theirs);
      expect(ours.status).toBe(answer.status);
    }),
    { seed: 1, numRuns: 400, endOnFailure: true },
  );
});
