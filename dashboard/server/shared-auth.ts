import type { IncomingHttpHeaders } from "node:http";
import type { Client } from "../../api/client/client.ts";
import { ApiError } from "../../api/wire/status.ts";
import type { DashboardAuth, Visitor } from "./handler.ts";

/** The cluster's server, as the dashboard that it serves needs it. */
export interface SessionStore {
  open(credential: string): Promise<string>;
  check(secret: string): Promise<void>;
  close(secret: string): Promise<void>;
}

/**
 * Lets in whoever shows a credential of the cluster, with that credential's rights. The session's secret
 * travels in a header that only the page's own script sets. With no cookie, no other site can ride on it.
 */
export class SharedAuth implements DashboardAuth {
  readonly isShared = true;
  readonly #sessions: SessionStore;
  readonly #clientFor: (secret: string) => Client;

  constructor(sessions: SessionStore, clientFor: (secret: string) => Client) {
    this.#sessions = sessions;
    this.#clientFor = clientFor;
  }

  checkOrigin({ host, origin }: IncomingHttpHeaders): void {
    if (origin !== undefined && origin !== `https://${host}`) {
      throw new ApiError("Forbidden", "the dashboard answers only its own page");
    }
  }

  admit(headers: IncomingHttpHeaders): Promise<string> {
    return this.#sessions.open(bearerOf(headers));
  }

  async identify(headers: IncomingHttpHeaders): Promise<Visitor> {
    const secret = bearerOf(headers);
    await this.#sessions.check(secret);
    return { id: secret, client: this.#clientFor(secret) };
  }

  dismiss(headers: IncomingHttpHeaders): Promise<void> {
    return this.#sessions.close(bearerOf(headers));
  }
}

function bearerOf({ authorization = "" }: IncomingHttpHeaders): string {
  return /^Bearer (\S+)$/.exec(authorization)?.[1] ?? "";
}
