import { createPrivateKey, X509Certificate } from "node:crypto";
import { awaitRouted } from "../../../api/client/routed.ts";
import { type AcmeCertificate, AcmeCertificates } from "../../../api/objects/acme-certificate.ts";
import { toBase64 } from "../../../api/objects/config-map.ts";
import { keyOf } from "../../../api/objects/meta.ts";
import { isNodeReady, Nodes } from "../../../api/objects/node.ts";
import { type Secret, Secrets } from "../../../api/objects/secret.ts";
import { Annotation } from "../../../api/objects/well-known.ts";
import { sleep, timestamp } from "../../../system/clock.ts";
import { sameJson } from "../../../system/json.ts";
import { interruptible } from "../../../system/lifetime.ts";
import type { Context } from "../../loop/context.ts";
import type { Result } from "../../loop/reconciler.ts";
import { Authority, AuthorityError, newKey, type Order } from "./authority.ts";
import { StoredKey } from "./keys.ts";
import { issuedMark, waitAfter } from "./policy.ts";
import type { AcmeSettings } from "./settings.ts";

const POLL_MS = 1000;
/** How often a node that has yet to confirm a challenge is asked, before the order goes on without it. */
const ROUTING_TRIES = 10;
/** How long the authority may take over a validation or a certificate. */
const PATIENCE_MS = 10 * 60_000;

type Progress = NonNullable<AcmeCertificate["status"]["order"]>;

/**
 * Takes orders through their steps. Each step is stored before the next begins, so whoever leads next
 * goes on with the same order.
 */
export class Orders {
  readonly #context: Context;
  readonly #settings: AcmeSettings;
  #authority: Promise<Authority> | undefined;

  constructor(context: Context, settings: AcmeSettings) {
    this.#context = context;
    this.#settings = settings;
  }

  /** Takes one step. `secret` is the one to replace, as it was found to be ours or empty. */
  async advance(
    certificate: AcmeCertificate,
    secret: Secret | undefined,
    signal: AbortSignal,
  ): Promise<Result> {
    const url = certificate.status.order?.url;
    // At a cluster's first start, nobody could answer yet.
    const { items: nodes } = await this.#context.client.list(Nodes);
    if (!nodes.some(isNodeReady)) return { againInMs: POLL_MS };
    // A leader that has been replaced, or that could not store the order, must not place one.
    const current =
      url === undefined
        ? await this.#note(certificate, { startedAt: timestamp(this.#context.clock) })
        : certificate;
    try {
      const authority = await interruptible(this.#open(), signal);
      if (url === undefined) {
        await this.#note(current, {
          url: await interruptible(authority.place(current.spec.hosts), signal),
        });
        return undefined;
      }
      const order = await interruptible(authority.read(url), signal);
      await interruptible(this.#step(current, secret, { authority, order }, signal), signal);
      return { againInMs: POLL_MS };
    } catch (error) {
      if (!(error instanceof AuthorityError)) throw error;
      await this.#fail(current, error);
      return undefined;
    }
  }

  async #step(
    certificate: AcmeCertificate,
    secret: Secret | undefined,
    { authority, order }: { authority: Authority; order: Order },
    signal: AbortSignal,
  ): Promise<void> {
    const key = new StoredKey(this.#context.client, "order", keyOf(certificate.metadata));
    const { submittedAt } = certificate.status.order ?? {};
    if (order.status === "invalid") throw new AuthorityError(await authority.reasonOf(order), true);
    if (order.status === "ready") return authority.finalize(order, await key.readOrCreate(newKey));
    if (order.status === "valid") {
      return this.#store(certificate, secret, await authority.download(order), await key.read());
    }
    if (submittedAt === undefined) return this.#validate(certificate, authority, order, signal);
    if (this.#context.clock.date() - Date.parse(submittedAt) > PATIENCE_MS) {
      throw new AuthorityError(`the authority has left the order ${order.status}`, true);
    }
  }

  /** The authority may ask any node, so every one has to have the answers first. */
  async #validate(
    certificate: AcmeCertificate,
    authority: Authority,
    order: Order,
    signal: AbortSignal,
  ): Promise<void> {
    const { client, clock } = this.#context;
    const pending = await authority.challengesOf(order);
    const challenges = pending.map(({ host, token, response }) => ({ host, token, response }));
    const published = sameJson(challenges, certificate.status.order?.challenges)
      ? certificate
      : await this.#note(certificate, { challenges });
    for (let tries = 0; tries < ROUTING_TRIES; tries++) {
      const behind = await awaitRouted(client, certificate.metadata.namespace, signal);
      if (behind.length === 0) break;
      await sleep(clock, POLL_MS, signal);
    }
    signal.throwIfAborted();
    for (const { submit } of pending) await submit();
    await this.#note(published, { submittedAt: timestamp(clock) });
  }

  async #store(
    { metadata: { name, namespace } }: AcmeCertificate,
    secret: Secret | undefined,
    chain: string,
    key: string | undefined,
  ): Promise<void> {
    const { client, log } = this.#context;
    if (key === undefined || !isPair(chain, key)) {
      throw new AuthorityError("the certificate does not go with the key of its order", true);
    }
    const data = { ...secret?.data, "tls.crt": toBase64(chain), "tls.key": toBase64(key) };
    const annotations = {
      ...secret?.metadata.annotations,
      [Annotation.acmeIssued]: issuedMark(chain, this.#settings.directory),
    };
    // Either is refused if the user has written the Secret since it was read.
    await (secret === undefined
      ? client.create(Secrets, {
          metadata: { name, namespace, annotations },
          type: "kubernetes.io/tls",
          data,
        })
      : client.update(Secrets, { ...secret, metadata: { ...secret.metadata, annotations }, data }));
    log.info({ secret: keyOf({ name, namespace }) }, "obtained a certificate");
  }

  async #fail({ metadata }: AcmeCertificate, error: AuthorityError): Promise<void> {
    const { client, clock, log } = this.#context;
    const latest = await client.get(AcmeCertificates, metadata);
    const failures = (latest.status.failures ?? 0) + 1;
    const refusals = (latest.status.refusals ?? 0) + Number(error.isRefusal);
    const message = error.message.slice(0, 2000);
    // The account may be what it has forgotten.
    this.#authority = undefined;
    await client.updateStatus(AcmeCertificates, latest, {
      ...latest.status,
      phase: "Failed",
      message,
      failures,
      refusals,
      retryAt: new Date(clock.date() + waitAfter({ failures, refusals }, error)).toISOString(),
      order: error.isRefusal ? undefined : latest.status.order,
    });
    log.warn({ secret: keyOf(metadata), error: message }, "could not obtain a certificate");
  }

  #note(certificate: AcmeCertificate, progress: Progress): Promise<AcmeCertificate> {
    const { status } = certificate;
    return this.#context.client.updateStatus(AcmeCertificates, certificate, {
      ...status,
      phase: "Ordering",
      retryAt: undefined,
      order: { ...status.order, ...progress },
    });
  }

  #open(): Promise<Authority> {
    const key = new StoredKey(this.#context.client, "account", this.#settings.directory);
    this.#authority ??= key
      .readOrCreate(newKey)
      .then((pem) => Authority.open(this.#settings, pem))
      .catch((error: unknown) => {
        this.#authority = undefined;
        throw error;
      });
    return this.#authority;
  }
}

function isPair(chain: string, key: string): boolean {
  try {
    return new X509Certificate(chain).checkPrivateKey(createPrivateKey(key));
  } catch {
    // It is no certificate at all.
    return false;
  }
}
