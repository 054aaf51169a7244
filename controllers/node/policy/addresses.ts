import { hasOwnAddress } from "../../../api/objects/policy-rules.ts";
import { addressIn, contains, parseRange } from "../../../system/ipv4.ts";
import { type Assignment, isLive } from "../state/assignment.ts";

/** The first two are the tunnel's and the bridge's. */
const FIRST_OFFSET = 2;

/** Which task has each of a node's addresses, or is to have it again at its next attempt. */
export function holdersAmong(
  assignments: readonly Assignment[],
  subnet: string,
): Map<string, Assignment> {
  const unfinished = assignments.filter(
    (each) => hasOwnAddress(each.task.spec) && (each.outcome === undefined || isLive(each)),
  );
  const reserved = unfinished.map((each) => [each.address, each] as const);
  const running = unfinished.flatMap((each) =>
    each.attempt.state === "running" ? [[each.attempt.placed.address, each] as const] : [],
  );
  const holders = new Map<string, Assignment>();
  for (const [address, assignment] of [...reserved, ...running]) {
    if (address !== undefined && contains(subnet, address)) holders.set(address, assignment);
  }
  return holders;
}

/**
 * Hands out addresses in turn, and not the lowest free one as Docker does. An address then rests for a
 * long time before it means another task, so a node whose map is behind mistakes nobody for anybody.
 */
export class AddressAllocator {
  #turn: number | undefined;

  next(subnet: string, isTaken: (address: string) => boolean): string | undefined {
    const usable = parseRange(subnet).size - FIRST_OFFSET - 1;
    // Docker's own choices are at the start.
    this.#turn ??= Math.floor((usable * (1 + Math.random())) / 2);
    for (let left = usable; left > 0; left--) {
      this.#turn = (this.#turn + 1) % usable;
      const address = addressIn(subnet, FIRST_OFFSET + this.#turn);
      if (!isTaken(address)) return address;
    }
    return undefined;
  }
}
