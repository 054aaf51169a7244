import { once } from "node:events";
import type { Server } from "node:net";
import { codeOf, messageOf } from "./errors.ts";

export interface Address {
  host: string;
  port: number;
}

export function formatHostPort({ host, port }: Address): string {
  return `${host.includes(":") ? `[${host}]` : host}:${port}`;
}

const CAUSES: Record<string, string> = {
  EADDRINUSE: "the port is in use. Stop what holds it",
  EACCES: "only root may use that port. Run as root",
  EADDRNOTAVAIL: "this machine has no such address. Add it",
};

/** Listens and returns the port. A failure names `setting`, with which the user picks another. */
export async function listen(
  server: Server,
  address: Address,
  setting: string,
  backlog?: number,
): Promise<number> {
  try {
    await once(server.listen(address.port, address.host, backlog), "listening");
  } catch (error) {
    const cause = CAUSES[codeOf(error) ?? ""] ?? `${messageOf(error)}. Mend that`;
    throw new Error(
      `cannot listen on ${formatHostPort(address)}: ${cause}, or choose another address with ${setting}.`,
      { cause: error },
    );
  }
  // Only accepting can fail from here on, as when files run out, and that costs one connection.
  server.on("error", () => {});
  const bound = server.address();
  return typeof bound === "object" && bound !== null ? bound.port : address.port;
}
