// The web dashboard. `server/` turns objects into the views that are typed here, and `page/` draws
// them.

import type { Graph } from "../api/diagnosis/graph/graph.ts";
import type { Span } from "../api/diagnosis/graph/stages.ts";
import type { Explanation, Link } from "../api/diagnosis/explanation.ts";

// What the dashboard's server and its page say to each other. The server holds the objects and
// sends one view's worth of them, ready to show, so the page stays small however large the cluster.

export const Endpoint = {
  /** POST with a one-time token or a credential. Answers with the secret for the others. DELETE ends it. */
  session: "/api/session",
  /** GET `?route=`. A line of JSON for each Frame, and an empty line when nothing has changed. */
  view: "/api/view",
  /** GET with a LogSource. Follows one attempt's output. */
  log: "/api/log",
  /** POST an Action. */
  action: "/api/action",
  /** GET with a Search. Answers with a SearchResult. */
  search: "/api/search",
  /** GET `?namespace=&subject=`. Answers with a UsageHistory. */
  usage: "/api/usage",
  /** GET with a Download. */
  artifact: "/api/artifact",
} as const;

export const PAGE_FILES: Record<string, { file: string; type: string }> = {
  "/": { file: "index.html", type: "text/html; charset=utf-8" },
  "/main.js": { file: "main.js", type: "text/javascript" },
  "/styles.css": { file: "styles.css", type: "text/css" },
  "/icon.svg": { file: "icon.svg", type: "image/svg+xml" },
};

export function isDashboardPath(path: string): boolean {
  return Object.hasOwn(PAGE_FILES, path) || Object.values<string>(Endpoint).includes(path);
}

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

export type View =
  OverviewView | ListView | RunView | TaskView | DetailView | LogsView | NoticeView;

export interface OverviewView {
  type: "overview";
  tallies: { label: string; section: "runs" | "tasks" | "deployments" | "nodes"; value: string }[];
  problems: Diagnosis[];
  problemCount: number;
  charts: Charts;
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

export interface LogsView {
  type: "logs";
  /** What can be searched by itself, each as KIND/NAME. */
  subjects: string[];
}

export interface Charts {
  /** KIND/NAME. Absent for the whole namespace. */
  subject?: string;
  marks: { time: number; release: string; status: string }[];
}

/** How one object differs from the Release before, as the lines of a unified diff. */
export interface Change {
  title: string;
  lines: string[];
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
  charts?: Charts;
  changes?: Change[];
  /** Set if its logs can be searched, as KIND/NAME. */
  logsOf?: string;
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
  | { download: Download }
  | { actions: Action[] };

export const VERBS = ["start", "stop", "retry", "restart", "approve", "scale", "rollback"] as const;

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
  /** The Release that was made. */
  release?: string;
}

export interface Download {
  namespace: string | undefined;
  task: string;
  artifact: string;
}

export interface Search {
  namespace: string;
  /** KIND/NAME, or empty for all. */
  subject: string;
  pattern: string;
  /** A duration. */
  since: string;
}

export interface SearchResult {
  /** The last of them. */
  lines: { time: string; task: string; text: string }[];
  matches: number;
  /** Why some logs could not be read. */
  unread: string[];
}

export interface LogSource {
  namespace: string;
  task: string;
  attempt: number;
  container?: string;
  /** How many of the lines that it has already printed. */
  tail: number;
}
