import { type Event, Events, lastSeen } from "../../../api/objects/event.ts";
import { type ApiObject, isDeleting } from "../../../api/objects/meta.ts";
import { byText } from "../../../system/json.ts";
import { diagnose } from "../../../api/diagnosis/diagnose.ts";
import { abridged, type Explanation } from "../../../api/diagnosis/explanation.ts";
import type { Action, Cell, Detail, Diagnosis, Table } from "../../protocol.ts";
import type { Context } from "./context.ts";
import { ago, type Columns, tableOf } from "./table.ts";

export function diagnosisOf(explanation: Explanation): Diagnosis {
  return { ...explanation, chain: abridged(explanation.chain) };
}

/** The status beside a name already says that it is well, or running. */
function isWorthTelling({ kind, state, cause, chain }: Explanation): boolean {
  if (state === "Healthy") return cause === "DependencyNotMet";
  return cause !== "Running" || (kind === "Task" && chain.length > 1);
}

/** What the view of any one object has. Facts without a value and tables without rows are left out. */
export function detailOf(
  { snapshot }: Context,
  object: ApiObject,
  parts: {
    status: string;
    facts: Record<string, Cell | undefined>;
    actions: Action[];
    tables: Table[];
  },
): Detail {
  const { name, uid, labels = {} } = object.metadata;
  const explanation = diagnose(object, snapshot);
  const events = snapshot
    .all(Events)
    .filter(({ involvedObject }) => involvedObject.uid === uid)
    .toSorted((a, b) => byText(lastSeen(b), lastSeen(a)));
  const eventColumns: Columns<Event> = {
    When: (event) => ago(lastSeen(event), snapshot.now),
    Type: ({ type = "Normal" }) => ({ status: type }),
    Reason: ({ reason }) => reason,
    Count: ({ count }) => count,
    Message: ({ message }) => message,
  };
  const ownLabels = Object.entries(labels).filter(([key]) => !key.startsWith("orchctl.dev/"));
  const facts = { ...parts.facts, Labels: ownLabels.map((pair) => pair.join("=")).join(", ") };
  return {
    kind: object.kind,
    name,
    status: isDeleting(object) ? "Terminating" : parts.status,
    facts: Object.entries<Cell | undefined>(facts).filter((fact): fact is [string, Cell] =>
      Boolean(fact[1]),
    ),
    diagnosis: isWorthTelling(explanation) ? diagnosisOf(explanation) : undefined,
    actions: parts.actions,
    tables: [...parts.tables, tableOf("Events", events, eventColumns)].filter(
      ({ total }) => total > 0,
    ),
  };
}
