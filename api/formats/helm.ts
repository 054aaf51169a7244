// What Helm's annotations ask of the objects that `helm template` prints.

import { textAt } from "../../system/json.ts";

export const HOOK = "helm.sh/hook";

/** Such as pre-install. There are none for an ordinary object. */
export function hooksOf(object: unknown): string[] {
  return (
    textAt(object, "metadata", "annotations", HOOK)
      ?.split(",")
      .map((event) => event.trim()) ?? []
  );
}

export function weightOf(object: unknown): number {
  return Number(textAt(object, "metadata", "annotations", "helm.sh/hook-weight")) || 0;
}

/** Whether it is only for a test, a rollback or a deletion. */
export function isIdleHook(object: unknown): boolean {
  const events = hooksOf(object);
  return events.length > 0 && !events.some((event) => /-(install|upgrade)$/.test(event));
}
