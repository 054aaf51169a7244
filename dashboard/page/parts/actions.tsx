import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { messageOf } from "../../../system/errors.ts";
import type { Action, Download } from "../../protocol.ts";
import { go } from "../navigation.ts";
import { download, perform } from "../server.ts";

function labelOf({ verb, name }: Action): string {
  const step = name.slice(name.indexOf(".") + 1);
  return {
    start: "Start a run",
    stop: "Stop",
    retry: "Retry failed steps",
    restart: "Restart",
    approve: `Approve ${step}`,
    scale: "Scale",
    rollback: "Roll back to this",
  }[verb];
}

/** What interrupts running work is asked about first. */
function confirmed({ verb, kind, name, replicas }: Action): boolean {
  const title = `${kind.toLowerCase()}/${name}`;
  if (verb === "stop") return confirm(`Stop ${title}?`);
  if (verb === "rollback") return confirm(`Return the project to ${title}?`);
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
      const { run, release } = await perform(action);
      if (release !== undefined) {
        go({ namespace: action.namespace, section: "releases", name: release });
      }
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

export function DownloadButton({ wanted }: { wanted: Download }): JSX.Element {
  const [refusal, setRefusal] = useState<string>();
  return (
    <div class="actions">
      {refusal && (
        <span class="refusal" role="alert">
          {refusal}
        </span>
      )}
      <button
        aria-label={`Download ${wanted.artifact}`}
        onClick={() =>
          void download(wanted).catch((error: unknown) => setRefusal(messageOf(error)))
        }
      >
        Download
      </button>
    </div>
  );
}
