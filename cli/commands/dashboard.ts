import { createServer } from "node:http";
import { type Command, InvalidArgumentError } from "commander";
import { rightsIn } from "../../dashboard/server/actions.ts";
import { SessionAuth } from "../../dashboard/server/session-auth.ts";
import { DashboardHandler } from "../../dashboard/server/handler.ts";
import { messageOf } from "../../system/errors.ts";
import { aborted } from "../../system/lifetime.ts";
import { listen } from "../../system/listen.ts";
import { interruption } from "../exit.ts";
import { type ClusterFlags, wholeNumber, withNamespace } from "../flags.ts";
import { note, print, warn } from "../output/terminal.ts";
import { openSession, type Session } from "../session.ts";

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
    .action(async (flags: ClusterFlags & { port: number }) => {
      const session = await openSession(flags);
      const signal = interruption();
      // A server that is down or a credential that has expired is best told here, and at once.
      await rightsIn(session.client, session.namespace, signal);
      await serve(session, flags.port, signal);
      signal.throwIfAborted();
    });
}

async function serve(
  { client, namespace }: Session,
  wantedPort: number,
  signal: AbortSignal,
): Promise<void> {
  const auth = new SessionAuth(() =>
    printLink("A browser has come in. For another, use this link:"),
  );
  const onError = (error: unknown): void => warn(`a request failed: ${messageOf(error)}`);
  const handler = new DashboardHandler({ client, namespace, auth, onError });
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
