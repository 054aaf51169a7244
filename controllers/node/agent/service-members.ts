import { selects, type Service } from "../../../api/objects/service.ts";
import { sleep } from "../../../system/clock.ts";
import type { Assignment } from "../state/assignment.ts";
import type { AgentContext } from "./context.ts";

/** A container can ask for a name before its start has returned its address. */
const STARTING_MS = 1000;
const LOOK_EVERY_MS = 10;

/** Whether the container at `address` is a task of this node that `service` selects. */
export async function isMember(
  { assignments, clock }: AgentContext,
  service: Service,
  address: string,
): Promise<boolean> {
  const hasAddress = ({ attempt }: Assignment): boolean =>
    attempt.state === "running" && attempt.placed.address === address;
  const deadline = clock.now() + STARTING_MS;
  for (; ; await sleep(clock, LOOK_EVERY_MS)) {
    const all = assignments.list();
    const asker = all.find(hasAddress);
    if (asker !== undefined) return selects(service, asker.task);
    const mayBeStarting = all.some(
      ({ attempt, task }) => attempt.state === "starting" && selects(service, task),
    );
    if (!mayBeStarting || clock.now() >= deadline) return false;
  }
}
