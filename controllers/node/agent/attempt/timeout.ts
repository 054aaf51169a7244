import type { TaskSpec } from "../../../../api/objects/task/spec.ts";
import { millis } from "../../../../api/schema/units.ts";
import { scoped } from "../../../../system/lifetime.ts";
import { StartError } from "../../runtime/runtime.ts";
import type { AgentContext } from "../context.ts";

/**
 * Gives a stage before or after the task's own command a `timeout` of its own. The restart
 * controller times the command. If the stage is cut short, the reason for that is the result.
 */
export function withinTimeout<T>(
  { clock }: AgentContext,
  { timeout }: TaskSpec,
  stage: string,
  signal: AbortSignal,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  return scoped(signal, async (scope) => {
    const expire = (): void =>
      scope.abort(
        new StartError("attempt", "Timeout", `${stage} ran past the timeout of ${timeout}`),
      );
    const cancel = timeout === undefined ? undefined : clock.after(millis(timeout), expire);
    try {
      return await work(scope.signal);
    } catch (error) {
      throw scope.signal.aborted ? scope.signal.reason : error;
    } finally {
      cancel?.();
    }
  });
}
