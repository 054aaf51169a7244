import { hasReason } from "../../api/objects/reasons.ts";
import {
  displayNameOf,
  hasFinished,
  phaseOf,
  siblingName,
  type Task,
} from "../../api/objects/task.ts";
import { dependenciesOf } from "../../api/objects/task/accessors.ts";
import { describeDependencies } from "../../api/objects/task/gate.ts";
import { isActive, isFinished } from "../../api/objects/task/status.ts";
import { formatDuration } from "../../api/schema/units.ts";
import { PHASE_LOOKS } from "./phases.ts";
import { Columns } from "./table.ts";
import { clipped, footer, note, oneLine, paint, printRaw, supportsAnsi } from "./terminal.ts";

const SPINNER = ["⠋", "⠙", "⠹", "⠸", "⠼", "⠴", "⠦", "⠧", "⠇", "⠏"];
const FRAME_MS = 100;
const MAX_LIVE_ROWS = 12;
const MAX_SUMMARY_ROWS = 50;
const MAX_NAME = 32;

function nameOf(task: Task): string {
  return clipped(oneLine(displayNameOf(task)), MAX_NAME);
}

function durationOf({ status: { startedAt, finishedAt, reason } }: Task): string {
  if (startedAt === undefined || reason === "BackOff") return "";
  const end = finishedAt === undefined ? Date.now() : Date.parse(finishedAt);
  return formatDuration(end - Date.parse(startedAt));
}

function remarkOn(task: Task): string {
  const { attempts = 0, history = [] } = task.status;
  const again = attempts > 1 && history.length > 0 && !hasReason(task.status, "BackOff");
  return oneLine(
    [again ? `attempt ${attempts}` : "", shortMessageOf(task)].filter(Boolean).join(": "),
  );
}

/** Among a Run's steps, its name in front of theirs is noise. */
function shortMessageOf(task: Task): string {
  const { message = "", details } = task.status;
  const prefix = siblingName(task, "");
  const short = (name: string): string =>
    name.startsWith(prefix) ? name.slice(prefix.length) : name;
  if (details?.dependency !== undefined) return `${short(details.dependency)} did not fail`;
  if (!hasReason(task.status, "WaitingForDependency") || task.spec.dependsOn === undefined) {
    return message;
  }
  const dependencies = dependenciesOf(task.spec).map((each) => ({
    ...each,
    name: short(each.name),
  }));
  return `waits for ${describeDependencies(dependencies)}`;
}

function urgencyOf(task: Task): number {
  const phase = phaseOf(task);
  if (isActive(phase)) return 0;
  if (phase === "Failed") return 1;
  return isFinished(phase) ? 3 : 2;
}

/** The most urgent tasks that fit the terminal, in their own order. */
function liveRows(all: readonly Task[], spinner: string): string[] {
  const { stderr } = process;
  const room = Math.max(1, Math.min(MAX_LIVE_ROWS, (stderr.rows || 24) - 3));
  const chosen = new Set(all.toSorted((a, b) => urgencyOf(a) - urgencyOf(b)).slice(0, room));
  const shown = all.filter((task) => chosen.has(task));
  const width = Math.max(0, ...shown.map((task) => nameOf(task).length));
  const rows = shown.map((task) => {
    const phase = phaseOf(task);
    const { symbol, colour } = PHASE_LOOKS[phase];
    const facts = `${nameOf(task).padEnd(width)}  ${phase.padEnd(9)}  ${durationOf(task).padStart(6)}  `;
    const remark = clipped(remarkOn(task), (stderr.columns || 80) - 3 - facts.length);
    return `${paint(stderr, colour, isActive(phase) ? spinner : symbol)} ${facts}${paint(stderr, "dim", remark)}`;
  });
  const tally = `  ${all.filter(hasFinished).length} of ${all.length} finished`;
  return all.length > shown.length ? [...rows, paint(stderr, "dim", tally)] : rows;
}

/** Shows how tasks are getting on: redrawn at the foot of a terminal, and a line per change anywhere else. */
export class Progress {
  readonly #tasks: () => Task[];
  readonly #told = new Map<string, string>();
  #timer: NodeJS.Timeout | undefined;
  #rows: string[] = [];
  #height = 0;
  #frame = 0;

  constructor(tasks: () => Task[]) {
    this.#tasks = tasks;
  }

  start(): void {
    if (!supportsAnsi(process.stderr)) return;
    this.#timer = setInterval(() => {
      this.#rows = liveRows(this.#tasks(), SPINNER[this.#frame++ % SPINNER.length] ?? "");
      this.#draw();
    }, FRAME_MS);
    footer.around = (write) => {
      // It comes back right after a burst of lines, or it would flicker with each of them.
      if (this.#height > 0) setImmediate(() => this.#draw());
      this.#erase();
      write();
    };
  }

  changed(task: Task): void {
    const phase = phaseOf(task);
    const { reason, message } = task.status;
    const routine =
      phase === "Scheduled" || phase === "Pending"
        ? reason === undefined || reason === "WaitingForDependency" || reason === "WaitingForTurn"
        : false;
    const line = `${displayNameOf(task)}: ${phase}${message === undefined || phase !== task.status.phase ? "" : ` (${message})`}`;
    if (
      this.#timer !== undefined ||
      routine ||
      (phase === "Pending" && task.status.phase !== phase) ||
      this.#told.get(task.metadata.uid) === line
    ) {
      return;
    }
    this.#told.set(task.metadata.uid, line);
    note(line);
  }

  stop(): void {
    clearInterval(this.#timer);
    footer.around = undefined;
    this.#rows = [];
    this.#erase();
  }

  #erase(): void {
    if (this.#height > 0) process.stderr.write(`\u001b[${this.#height}A\u001b[J`);
    this.#height = 0;
  }

  #draw(): void {
    if (this.#rows.length === 0) return;
    this.#erase();
    // Wrapping is off, so that wide characters cannot make it taller than it is counted.
    process.stderr.write(`\u001b[?7l\n${this.#rows.join("\n")}\n\u001b[?7h`);
    this.#height = this.#rows.length + 1;
  }
}

/** A row for each task or, if there are many, for those that did not complete. */
export function printSummary(tasks: readonly Task[]): void {
  const shown =
    tasks.length <= MAX_SUMMARY_ROWS
      ? tasks
      : tasks.filter((task) => phaseOf(task) !== "Completed").slice(0, MAX_SUMMARY_ROWS);
  if (shown.length === 0) return;
  // A terminal gets rows that fit it. A file or a script gets every character.
  const { isTTY, columns } = process.stdout;
  const rows = shown.map((task) => [
    isTTY ? nameOf(task) : displayNameOf(task),
    phaseOf(task),
    durationOf(task),
    remarkOn(task),
  ]);
  const remarks = rows.some((row) => row[3] !== "");
  const lines = new Columns().format(
    [["TASK", "PHASE", "TIME", "DETAIL"], ...rows].map((row) => (remarks ? row : row.slice(0, 3))),
  );
  printRaw(["", ...lines.map((line) => (isTTY ? clipped(line, columns || 80) : line))].join("\n"));
}
