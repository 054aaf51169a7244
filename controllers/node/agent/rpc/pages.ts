import { createServer, type Server } from "node:http";
import { messageOf } from "../../../../system/errors.ts";
import { getOwn } from "../../../../system/json.ts";
import { aborted } from "../../../../system/lifetime.ts";

type Pages = Record<string, () => Promise<{ type: string; body: string }>>;

export function serverOf(pages: Pages): Server {
  return createServer((request, response) => {
    const page = request.method === "GET" ? getOwn(pages, request.url ?? "") : undefined;
    if (page === undefined) {
      response.writeHead(404).end(`only GET ${Object.keys(pages).join(", ")}\n`);
    } else {
      page().then(
        ({ type, body }) => response.writeHead(200, { "content-type": type }).end(body),
        (error: unknown) => response.writeHead(500).end(messageOf(error)),
      );
    }
  });
}

export async function serveUntil(server: Server, signal: AbortSignal): Promise<void> {
  await aborted(signal);
  server.close().closeAllConnections();
}
