import type { IncomingHttpHeaders } from "node:http";
import type { Client } from "../../api/client/client.ts";
import { ApiError } from "../../api/wire/status.ts";
import { randomHex, sameSecret } from "../../system/digest.ts";
import type { DashboardAuth, Visitor } from "./handler.ts";

/**
 * Decides who may use the user's credentials. Other users of this machine and any web site can
 * reach loopback, so a request has to name this server, come from its own page, and carry a secret.
 * That secret is not a cookie, because a browser sends cookies to every port of a host.
 */
export class LocalAuth implements DashboardAuth {
  readonly isShared = false;
  readonly #client: Client;
  readonly #secret = randomHex(32);
  readonly #onAdmitted: () => void;
  #token = randomHex(16);

  /** `onAdmitted` hears that the token has been used, and replaced. */
  constructor(client: Client, onAdmitted: () => void) {
    this.#client = client;
    this.#onAdmitted = onAdmitted;
  }

  /** Works once. */
  get token(): string {
    return this.#token;
  }

  /** Refuses a name that has been pointed at loopback, and a request from another site's page. */
  checkOrigin({ host = "", origin }: IncomingHttpHeaders): void {
    // Any port, since a tunnel may lead here from another.
    if (!/^(127\.0\.0\.1|localhost)(:\d+)?$/.test(host)) {
      throw new ApiError("Forbidden", "the dashboard answers only as 127.0.0.1 or localhost");
    }
    if (origin !== undefined && origin !== `http://${host}`) {
      throw new ApiError("Forbidden", "the dashboard answers only its own page");
    }
  }

  /** Trades the token for the secret. */
  async admit(headers: IncomingHttpHeaders): Promise<string> {
    requireBearer(this.#token, headers, "this link has been used already");
    this.#token = randomHex(16);
    this.#onAdmitted();
    return this.#secret;
  }

  async identify(headers: IncomingHttpHeaders): Promise<Visitor> {
    requireBearer(this.#secret, headers, "open the link that `orchctl dashboard` printed last");
    return { id: "", client: this.#client };
  }
}

function requireBearer(
  secret: string,
  { authorization = "" }: IncomingHttpHeaders,
  refusal: string,
): void {
  if (!sameSecret(authorization, `Bearer ${secret}`)) throw new ApiError("Unauthorized", refusal);
}
