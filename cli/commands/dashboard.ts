import { createServer } from "node:http";
import { type Command, InvalidArgumentError, Option } from "commander";
import { DEFAULT_NAMESPACE } from "../../api/objects/well-known.ts";
import { DASHBOARD_LINKS_PATH } from "../../api/wire/messages.ts";
import { rightsIn } from "../../dashboard/server/actions.ts";
import { LocalAuth } from "../../dashboard/server/local-auth.ts";
import { DashboardHandler } from "../../dashboard/server/handler.ts";
import { messageOf } from "../../system/errors.ts";
import { aborted } from "../../system/lifetime.ts";
import { listen } from "../../system/listen.ts";
import { isLocalAddress } from "../../system/local-addresses.ts";
import { interruption } from "../exit.ts";
import { type ClusterFlags, wholeNumber, withNamespace } from "../flags.ts";
import { note, print, warn } from "../output/terminal.ts";
import { openSession, type RemoteSession, type Session } from "../session.ts";

const HOST = "127.0.0.1";
const DEFAULT_PORT = 7480;

function portNumber(value: string): number {
  if (wholeNumber(value) > 65_535) throw new InvalidArgumentError("It must be at most 65535.");
  return Number(value);
}

export function define(command: Command): void {
  withNamespace(command)
    .option(
      "--port <number>",
      "the port on 127.0.0.1; 0 takes any free one",
      portNumber,
      DEFAULT_PORT,
    )
    .addOption(
      new Option(
        "--link",
        "print a link to the server's own dashboard, which signs in once with your rights",
      ).conflicts("port"),
    )
    .action(async (flags: ClusterFlags & { port: number; link?: boolean }) => {
      const session = await openSession(flags);
      if (flags.link) return printSharedLink(session);
      const signal = interruption();
      // A server that is down or a credential that has expired is best told here, and at once.
      await rightsIn(session.client, session.namespace, signal);
      await serve(session, flags.port, signal);
      signal.throwIfAborted();
    });
}

async function printSharedLink({ client, https, namespace }: RemoteSession): Promise<void> {
  const { secret, publicHost } = await client.request<{ secret: string; publicHost?: string }>({
    method: "POST",
    path: DASHBOARD_LINKS_PATH,
  });
  const isLoopback = (url: string): boolean => isLocalAddress(new URL(url).hostname, []);
  const server = https.access.servers.find((url) => !isLoopback(url)) ?? https.server;
  const within = namespace === DEFAULT_NAMESPACE ? "" : `&namespace=${namespace}`;
  note("This link works once, within 15 minutes, and gives your rights.");
  print(`${publicHost === undefined ? server : `https://${publicHost}`}/#token=${secret}${within}`);
}

async function serve(
  { client, namespace }: Session,
  wantedPort: number,
  signal: AbortSignal,
): Promise<void> {
  const auth = new LocalAuth(client, () =>
    printLink("A browser has come in. For another, use this link:"),
  );
  const onError = (error: unknown): void => warn(`a request failed: ${messageOf(error)}`);
  const handler = new DashboardHandler({ namespace, auth, onError });
  const server = createServer(
    (request, response) => void handler.handle(request, response, signal),
  );
  const port = await listen(server, { host: HOST, port: wantedPort }, "--port");

  function printLink(introduction: string): void {
    note(introduction);
    // A browser keeps the fragment to itself, so the token is in no request line and no log.
    print(`http://${HOST}:${port}/#token=${auth.token}`);
  }

  printLink("Open this link, which works once. Press Ctrl-C to stop.");
  await aborted(signal);
  handler.close();
  server.close().closeAllConnections();
}
