import type { Heartbeat } from "../../../api/wire/node-calls.ts";

/** When most nodes fall silent together the fault is likelier ours, so they get this many times the node grace period. */
const MASS_SILENCE_GRACES = 4;

/** How long each node has been silent, counting only time in which we could have heard it. */
export class Liveness {
  readonly #graceMs: number;
  readonly #heard = new Map<string, number>();
  #lastLook = -Infinity;

  constructor(graceMs: number) {
    this.#graceMs = graceMs;
  }

  /** Takes in one look at the heartbeats. */
  observe(nodes: readonly string[], heartbeats: readonly Heartbeat[], now: number): void {
    // After a gap we were paused, cut off or not yet leading, and everyone starts afresh.
    const blind = now - this.#lastLook > Math.max(this.#graceMs / 2, 1500);
    this.#lastLook = now;
    const earlier = new Map(this.#heard);
    const latest = new Map(heartbeats.map(({ node, silentMs }) => [node, now - silentMs]));
    this.#heard.clear();
    for (const node of nodes) {
      this.#heard.set(
        node,
        blind ? now : Math.max(earlier.get(node) ?? now, latest.get(node) ?? -Infinity),
      );
    }
  }

  /** As of the last look. */
  isSilent(node: string): boolean {
    return this.#silence(node) >= this.#graceMs;
  }

  /** The silent nodes whose work may be moved. `expected` are those that count towards "most". */
  isLost(expected: readonly string[]): string[] {
    // Nodes that vanish together were last heard up to a heartbeat apart.
    const fading = expected.filter((node) => this.#silence(node) >= this.#graceMs / 2);
    const mass = fading.length > 1 && fading.length > expected.length / 2;
    return Array.from(this.#heard.keys()).filter(
      (node) => this.#silence(node) >= this.#graceMs * (mass ? MASS_SILENCE_GRACES : 1),
    );
  }

  #silence(node: string): number {
    return this.#lastLook - (this.#heard.get(node) ?? this.#lastLook);
  }
}
