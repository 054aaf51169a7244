import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { messageOf } from "../../../system/errors.ts";
import type { Action } from "../../protocol.ts";
import { go } from "../navigation.ts";
import { perform } from "../server.ts";

function labelOf({ verb, name }: Action): string {
  const step = name.slice(name.indexOf(".") + 1);
  return {
    start: "Start a run",
    stop: "Stop",
    retry: "Retry failed steps",
    restart: "Restart",
    approve: `Approve ${step}`,
    scale: "Scale",
  }[verb];
}

/** What interrupts running work is asked about first. */
function confirmed({ verb, kind, name, replicas }: Action): boolean {
  const title = `${kind.toLowerCase()}/${name}`;
  if (verb === "stop") return confirm(`Stop ${title}?`);
  if (verb === "restart" && kind !== "Task") return confirm(`Replace every task of ${title}?`);
  return replicas !== 0 || confirm(`Stop every task of ${title}?`);
}

export function Actions({ actions }: { actions: readonly Action[] }): JSX.Element {
  const [busy, setBusy] = useState(false);
  const [refusal, setRefusal] = useState<string>();

  async function take(action: Action): Promise<void> {
    if (busy || !confirmed(action)) return;
    setBusy(true);
    setRefusal(undefined);
    try {
      const { run } = await perform(action);
      if (run !== undefined) go({ namespace: action.namespace, section: "runs", name: run });
    } catch (error) {
      setRefusal(messageOf(error));
    } finally {
      setBusy(false);
    }
  }

  return (
    <div class="actions" aria-busy={busy}>
      {refusal && (
        <span class="refusal" role="alert">
          {refusal}
        </span>
      )}
      {actions.map((action) => (
        <form
          key={`${action.verb} ${action.name} ${action.replicas}`}
          onSubmit={(event) => {
            event.preventDefault();
            const replicas = new FormData(event.currentTarget).get("replicas");
            void take(replicas === null ? action : { ...action, replicas: Number(replicas) });
          }}
        >
          {action.verb === "scale" && (
            <input
              type="number"
              name="replicas"
              aria-label="Replicas"
              min="0"
              required
              defaultValue={action.replicas}
            />
          )}
          <button
            class={action.verb === "approve" || action.verb === "retry" ? "primary" : undefined}
          >
            {labelOf(action)}
          </button>
        </form>
      ))}
    </div>
  );
}
