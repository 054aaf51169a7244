// Tells people of trouble. What a Notifier has noticed and what it has yet to deliver are one write to
// its status, so a new leader loses nothing, and repeats at most the message that was under way.

import { readSnapshot } from "../../../api/diagnosis/fetch.ts";
import { keyOf, titleOf } from "../../../api/objects/meta.ts";
import {
  type Notification,
  NOTIFIED_EVENTS,
  type Notifier,
  Notifiers,
} from "../../../api/objects/notifier.ts";
import { exponential, timestamp } from "../../../system/clock.ts";
import { sameJson } from "../../../system/json.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { Reconciler, type Result } from "../../loop/reconciler.ts";
import { deliver, DeliveryFailed } from "./deliver.ts";
import { requestFor } from "./formats.ts";
import { notice } from "./notice.ts";
import { Readings } from "./readings.ts";
import { troublesIn } from "./troubles.ts";

/** The address of an object's page in the dashboard. */
export type LinkTo = (object: { kind: string; name: string; namespace: string }) => Promise<string>;

const LOOK_EVERY_MS = 2000;
/** Chat services take about one message a second. */
const BETWEEN_MESSAGES_MS = 1000;
const MAX_PENDING = 50;
const GIVE_UP_MS = 86_400_000;
const MAX_WAIT_MS = 300_000;

export function runNotifiers(context: Context, linkTo: LinkTo, signal: AbortSignal): Promise<void> {
  const { client, clock } = context;
  const notifiers = informerOf(context, Notifiers);
  const readings = new Readings(context);
  /** By key, when the next message may go. */
  const restsUntil = new Map<string, number>();

  async function look(notifier: Notifier): Promise<Notifier["status"]> {
    const { metadata, spec, status } = notifier;
    const events = spec.events ?? NOTIFIED_EVENTS;
    const snapshot = await readSnapshot(client, metadata.namespace, clock.date());
    const troubles = troublesIn(snapshot, await readings.of(metadata.namespace, events)).filter(
      ({ event }) => events.includes(event),
    );
    const known = (status.seen ?? []).filter(({ event }) => events.includes(event));
    const { seen, news } = notice(known, troubles, {
      since: metadata.creationTimestamp,
      now: timestamp(clock),
      isGone: ({ kind, name }) =>
        snapshot.named(titleOf({ kind, metadata: { name } })) === undefined,
    });
    const all = [...(status.pending ?? []), ...news];
    const pending = all
      .filter(({ time }) => clock.date() - Date.parse(time) < GIVE_UP_MS)
      .slice(-MAX_PENDING);
    return {
      ...status,
      seen,
      pending,
      observedGeneration: metadata.generation,
      // A change may have mended the URL.
      retryAt: status.observedGeneration === metadata.generation ? status.retryAt : undefined,
      dropped: (status.dropped ?? 0) + all.length - pending.length || undefined,
    };
  }

  async function send(
    notifier: Notifier,
    notification: Notification,
    stop: AbortSignal,
  ): Promise<Notifier["status"]> {
    const {
      metadata: { namespace = "" },
      spec,
      status,
    } = notifier;
    const delivered = {
      ...status,
      pending: status.pending?.slice(1),
      failures: undefined,
      retryAt: undefined,
    };
    try {
      const url = await linkTo({ ...notification, namespace });
      await deliver(
        context,
        notifier,
        requestFor(spec.format, { ...notification, namespace, url }),
        stop,
      );
      return { ...delivered, message: undefined, lastSentAt: timestamp(clock) };
    } catch (error) {
      if (!(error instanceof DeliveryFailed)) throw error;
      if (error.isFinal) {
        return { ...delivered, message: error.message, dropped: (status.dropped ?? 0) + 1 };
      }
      const failures = (status.failures ?? 0) + 1;
      const waitMs = Math.max(error.retryAfterMs, exponential(failures, 1000, MAX_WAIT_MS));
      return {
        ...status,
        message: error.message,
        failures,
        retryAt: new Date(clock.date() + waitMs).toISOString(),
      };
    }
  }

  async function reconcile(key: string, stop: AbortSignal): Promise<Result> {
    const notifier = notifiers.get(key);
    if (notifier === undefined) return void restsUntil.delete(key);
    let status = await look(notifier);
    const [next] = status.pending ?? [];
    const notBefore = Math.max(
      restsUntil.get(key) ?? 0,
      status.retryAt ? Date.parse(status.retryAt) : 0,
    );
    if (sameJson(status, notifier.status) && next !== undefined && clock.date() >= notBefore) {
      status = await send(notifier, next, stop);
      restsUntil.set(key, clock.date() + BETWEEN_MESSAGES_MS);
    }
    if (sameJson(status, notifier.status)) {
      return { againInMs: Math.min(LOOK_EVERY_MS, next ? notBefore - clock.date() : Infinity) };
    }
    // Only this loop writes the status, so a change to the spec meanwhile is no reason to send again.
    const latest = await client.get(Notifiers, notifier.metadata);
    if (latest.metadata.uid !== notifier.metadata.uid) return undefined;
    await notifiers.caughtUp(await client.updateStatus(Notifiers, latest, status), stop);
    return undefined;
  }

  return new Reconciler({ ...context, reconcile })
    .watch(notifiers, ({ metadata }) => keyOf(metadata))
    .run(signal);
}
