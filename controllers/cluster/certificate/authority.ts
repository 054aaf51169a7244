// oxlint-disable-next-line import/no-unassigned-import -- the X.509 library needs it loaded first
import "reflect-metadata";
import { Agent } from "node:https";
import { rootCertificates } from "node:tls";
import acme from "acme-client";
import { messageOf } from "../../../system/errors.ts";
import { getPath, textAt } from "../../../system/json.ts";
import type { Failure } from "./policy.ts";
import type { AcmeSettings } from "./settings.ts";

// The ACME protocol, through its library. That is large, so this file is loaded only for an order.

const REQUEST_MS = 30_000;
const BAD_NONCE = "urn:ietf:params:acme:error:badNonce";

export type Order = acme.Order;

export class AuthorityError extends Error implements Failure {
  readonly isRefusal: boolean;
  readonly retryAfterMs: number | undefined;

  constructor(message: string, isRefusal: boolean, retryAfterMs?: number) {
    super(message);
    this.isRefusal = isRefusal;
    this.retryAfterMs = retryAfterMs;
  }
}

export async function newKey(): Promise<string> {
  return (await acme.crypto.createPrivateEcdsaKey()).toString();
}

/** One account at one authority. Each method rejects only with an AuthorityError. */
export class Authority {
  readonly #client: acme.Client;

  /** Registers the key, or finds the account that it has. */
  static async open(settings: AcmeSettings, accountKey: string): Promise<Authority> {
    configureHttp(settings);
    const client = new acme.Client({ directoryUrl: settings.directory, accountKey });
    await asked(
      client.createAccount({ termsOfServiceAgreed: true, contact: [`mailto:${settings.email}`] }),
    );
    return new Authority(client);
  }

  private constructor(client: acme.Client) {
    this.#client = client;
  }

  /** Returns the order's URL. */
  async place(hosts: readonly string[]): Promise<string> {
    const identifiers = hosts.map((value) => ({ type: "dns", value }));
    return (await asked(this.#client.createOrder({ identifiers }))).url;
  }

  read(url: string): Promise<Order> {
    const known = {
      url,
      status: "pending" as const,
      identifiers: [],
      authorizations: [],
      finalize: "",
    };
    return asked(this.#client.getOrder(known));
  }

  /** What is yet to be proved. Calling `submit` has the authority come and ask. */
  async challengesOf(
    order: Order,
  ): Promise<{ host: string; token: string; response: string; submit(): Promise<unknown> }[]> {
    const authorizations = await asked(this.#client.getAuthorizations(order));
    const pending = authorizations.filter(({ status }) => status === "pending");
    return Promise.all(
      pending.map(async ({ identifier: { value: host }, challenges }) => {
        const challenge = challenges.find(({ type }) => type === "http-01");
        if (challenge === undefined) {
          throw new AuthorityError(`the authority offers no HTTP challenge for ${host}`, true);
        }
        return {
          host,
          token: challenge.token,
          response: await this.#client.getChallengeKeyAuthorization(challenge),
          submit: async () =>
            challenge.status === "pending" && asked(this.#client.completeChallenge(challenge)),
        };
      }),
    );
  }

  async finalize(order: Order, key: string): Promise<void> {
    const altNames = order.identifiers.map(({ value }) => value);
    const [, request] = await asked(acme.crypto.createCsr({ altNames }, key));
    await asked(this.#client.finalizeOrder(order, request));
  }

  /** The certificate with its chain, as PEM. */
  download(order: Order): Promise<string> {
    return asked(this.#client.getCertificate(order));
  }

  /** Why an order has become invalid, in the authority's own words. */
  async reasonOf(order: Order): Promise<string> {
    const authorizations = await asked(this.#client.getAuthorizations(order));
    const reasons = authorizations.flatMap(({ identifier, challenges }) =>
      challenges
        .flatMap(({ error }) => textAt(error, "detail") ?? [])
        .map((detail) => `${identifier.value}: ${detail}`),
    );
    return reasons.join("; ") || (textAt(order, "error", "detail") ?? "the order has expired");
  }
}

async function asked<T>(request: Promise<T>): Promise<T> {
  try {
    return await request;
  } catch (error) {
    if (error instanceof AuthorityError) throw error;
    throw new AuthorityError(`the authority cannot be asked: ${messageOf(error)}`, false);
  }
}

function configureHttp({ ca }: AcmeSettings): void {
  const { defaults, interceptors } = acme.axios;
  defaults.timeout = REQUEST_MS;
  defaults.proxy = false;
  defaults.httpsAgent = new Agent({ ca: ca === undefined ? undefined : [...rootCertificates, ca] });
  // The library's own would try again by themselves, in waits that no restart remembers.
  interceptors.request.clear();
  interceptors.response.clear();
  interceptors.response.use((response) => {
    const { status, statusText, headers } = response;
    const problem: unknown = response.data;
    if (status < 400 || textAt(problem, "type") === BAD_NONCE) return response;
    const message = textAt(problem, "detail") ?? `the authority answered ${status} ${statusText}`;
    throw new AuthorityError(
      message,
      status < 500,
      retryAfterMsOf(getPath(headers, ["retry-after"])),
    );
  });
}

/** The header holds seconds, or a date. */
function retryAfterMsOf(header: unknown): number | undefined {
  if (typeof header !== "string") return undefined;
  const ms = /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now();
  return ms > 0 ? ms : undefined;
}
