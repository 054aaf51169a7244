import type { Notifier } from "../../objects/notifier.ts";
import { counted, type Finding, healthy, unhealthy } from "../finding.ts";

export function examineNotifier({ status: { message, pending = [], dropped } }: Notifier): Finding {
  const details =
    dropped === undefined ? [] : [`It has given up on ${counted(dropped, "message")}.`];
  if (message === undefined) {
    return { ...healthy("Ready", "has delivered all that it could"), details };
  }
  const waiting = pending.length === 0 ? "its last message" : counted(pending.length, "message");
  const advice = { text: "Check its url and format." };
  return {
    ...unhealthy("DeliveryFailed", `could not deliver ${waiting}: ${message}`, advice),
    details,
  };
}
