// The web dashboard. `server/` turns objects into the views that are typed here, and `page/` draws
// them.

import type { Graph } from "../api/diagnosis/graph/graph.ts";
import type { Span } from "../api/diagnosis/graph/stages.ts";
import type { Explanation, Link } from "../api/diagnosis/explanation.ts";

// What the dashboard's server and its page say to each other. The server holds the objects and
// sends one view's worth of them, ready to show, so the page stays small however large the cluster.

export const Endpoint = {
  /** POST with the one-time token as the credential. Answers with the credential for the others. */
  session: "/api/session",
  /** GET `?route=`. A line of JSON for each Frame, and an empty line when nothing has changed. */
  view: "/api/view",
  /** GET with a LogSource. Follows one attempt's output. */
  log: "/api/log",
  /** POST an Action. */
  action: "/api/action",
} as const;

/** The view stream is never quiet for longer. */
export const PULSE_MS = 1000;

export interface Frame {
  namespace: string;
  namespaces: string[];
  readOnly: boolean;
  /** Why the view may be out of date. */
  outage?: string;
  /** Absent until the objects have arrived. */
  view?: View;
}

export type View = OverviewView | ListView | RunView | TaskView | DetailView | NoticeView;

export interface OverviewView {
  type: "overview";
  tallies: { label: string; section: "runs" | "tasks" | "deployments" | "nodes"; value: string }[];
  problems: Diagnosis[];
  problemCount: number;
  tables: Table[];
}

export interface ListView {
  type: "list";
  title: string;
  tables: Table[];
}

export interface DetailView extends Detail {
  type: "detail";
}

export interface RunView extends Detail {
  type: "run";
  /** Absent if it is too large to draw. */
  graph?: Graph;
  totalMs: number;
  steps: Paged<Step>;
}

export interface TaskView extends Detail {
  type: "task";
  /** Those whose logs may still be there. */
  attempts: number[];
  containers: string[];
}

export interface NoticeView {
  type: "notice";
  title: string;
  text: string;
}

export interface Detail {
  kind: string;
  name: string;
  status: string;
  facts: [label: string, value: Cell][];
  /** Absent while all is well. */
  diagnosis?: Diagnosis;
  actions: Action[];
  tables: Table[];
}

/** An explanation whose chain has been abridged. */
export interface Diagnosis extends Omit<Explanation, "chain"> {
  chain: (Link | number)[];
}

export interface Step {
  task: string;
  label: string;
  status: string;
  critical: boolean;
  spans: Span[];
}

export interface Paged<T> {
  rows: T[];
  /** How many there are, and how many of those match the filter. */
  total: number;
  matching: number;
  page: number;
  pages: number;
}

export interface Table extends Paged<Cell[]> {
  title: string;
  headings: string[];
  /** Whether the route's filter and page apply to it. */
  searchable: boolean;
}

export type Cell =
  | string
  | { link: { kind: string; name: string } }
  | { status: string }
  | { share: number; label: string }
  | { code: string }
  | { actions: Action[] };

export const VERBS = ["start", "stop", "retry", "restart", "approve", "scale"] as const;

export interface Action {
  verb: (typeof VERBS)[number];
  kind: string;
  namespace?: string;
  name: string;
  replicas?: number;
}

export interface ActionResult {
  /** The Run that was started. */
  run?: string;
}

export interface LogSource {
  namespace: string;
  task: string;
  attempt: number;
  container?: string;
  /** How many of the lines that it has already printed. */
  tail: number;
}
