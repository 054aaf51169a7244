// Signing in to the dashboard. A session and a one-use link are Tokens that speak for another, and so
// have its rights and end with it. Neither is a credential for the API.

import { byText } from "../../../system/json.ts";
import { Tokens } from "../../objects/token.ts";
import { ApiError, ignoreErrors, isApiError } from "../../wire/status.ts";
import type { Server } from "../request.ts";
import { identify, issueToken, tokenOf } from "./tokens.ts";
import { SYSTEM_USER, type User } from "./user.ts";

const SESSION_MS = 7 * 86_400_000;
const LINK_MS = 15 * 60_000;
const MAX_PER_CREDENTIAL = 100;

export class Sessions {
  readonly #server: Server;

  constructor(server: Server) {
    this.#server = server;
  }

  /** Returns the secret of a link that signs in as `user`, once. */
  link(user: User): Promise<string> {
    return this.#issue("Link", user.token, LINK_MS);
  }

  /** Trades a credential, or a link's secret, for a session's. */
  async open(credential: string): Promise<string> {
    const server = this.#server;
    await server.cache.sync();
    const token = identify(server, credential) && tokenOf(server, credential);
    const refusal = new ApiError(
      "Unauthorized",
      "that credential or link is unknown, used, expired or revoked",
    );
    if (token === undefined) throw refusal;
    if (token.spec.type !== "Link") return this.#issue("Session", token.metadata.name, SESSION_MS);
    // Of two that use a link at once, only one deletes it.
    await server.registry
      .delete(Tokens, token.metadata, { user: SYSTEM_USER }, {})
      .catch((error: unknown) => {
        throw isApiError(error, "NotFound") ? refusal : error;
      });
    return this.#issue("Session", token.spec.subject?.name, SESSION_MS);
  }

  /** Throws unless it is the secret of a session that still holds. */
  async check(secret: string): Promise<void> {
    const server = this.#server;
    const holds = (): boolean =>
      tokenOf(server, secret)?.spec.type === "Session" && identify(server, secret) !== undefined;
    // Another server may have just made it.
    if (!holds()) await server.cache.sync();
    if (!holds()) throw new ApiError("Unauthorized", "sign in first");
  }

  async close(secret: string): Promise<void> {
    await this.check(secret);
    await this.#revoke(tokenOf(this.#server, secret)?.metadata.name ?? "");
  }

  async #issue(
    type: "Link" | "Session",
    parent: string | undefined,
    lifetimeMs: number,
  ): Promise<string> {
    const { cache, registry } = this.#server;
    const subject = cache.get(Tokens, { name: parent ?? "" });
    if (subject?.spec.type !== "Admin" && subject?.spec.type !== "ServiceAccount") {
      throw new ApiError("Forbidden", "only a person's credential can sign in to the dashboard");
    }
    const earlier = cache
      .list(Tokens)
      .filter(({ spec }) => spec.subject?.uid === subject.metadata.uid)
      .toSorted((a, b) => byText(b.metadata.creationTimestamp, a.metadata.creationTimestamp));
    for (const { metadata } of earlier.slice(MAX_PER_CREDENTIAL - 1)) {
      await this.#revoke(metadata.name);
    }
    return (await issueToken(this.#server, registry, { type, subject, lifetimeMs })).token;
  }

  async #revoke(name: string): Promise<void> {
    await ignoreErrors(
      ["NotFound"],
      this.#server.registry.delete(Tokens, { name }, { user: SYSTEM_USER }, {}),
    );
  }
}
