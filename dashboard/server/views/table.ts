import type { ApiObject } from "../../../api/objects/meta.ts";
import { formatAge, formatDuration } from "../../../api/schema/units.ts";
import type { Cell, Paged, Table } from "../../protocol.ts";
import type { Route } from "../../route.ts";

const PAGE_SIZE = 50;

/** How each cell of a row is made, by heading. */
export type Columns<T> = Record<string, (item: T) => Cell | number | undefined>;

/** The page that the route asks for, of the items whose words match its filter. */
export function paged<T>(
  items: readonly T[],
  { filter = "", page: wanted = 1 }: Pick<Route, "filter" | "page">,
  wordsOf: (item: T) => unknown[],
): Paged<T> {
  const sought = filter.toLowerCase().split(/\s+/).filter(Boolean);
  const matches = (item: T): boolean => {
    const words = wordsOf(item).join(" ").toLowerCase();
    return sought.every((word) => words.includes(word));
  };
  const matching = sought.length === 0 ? items : items.filter(matches);
  const pages = Math.max(1, Math.ceil(matching.length / PAGE_SIZE));
  const page = Math.min(wanted, pages);
  const rows = matching.slice((page - 1) * PAGE_SIZE, page * PAGE_SIZE);
  return { rows, total: items.length, matching: matching.length, page, pages };
}

/** Without a route to search by, it holds only the first page. */
export function tableOf<T>(
  title: string,
  items: readonly T[],
  columns: Columns<T>,
  route?: Route,
): Table {
  const cellsOf = (item: T): Cell[] =>
    Object.values(columns).map((column) => {
      const cell = column(item) ?? "";
      return typeof cell === "number" ? String(cell) : cell;
    });
  const { rows, ...counts } = paged(items, route ?? {}, (item) => cellsOf(item).map(wordsIn));
  const headings = Object.keys(columns);
  return { title, headings, searchable: route !== undefined, rows: rows.map(cellsOf), ...counts };
}

function wordsIn(cell: Cell): string {
  if (typeof cell === "string") return cell;
  if ("link" in cell) return cell.link.name;
  if ("code" in cell) return cell.code;
  return "status" in cell ? cell.status : "";
}

export function linkTo({
  kind,
  metadata: { name },
}: Pick<ApiObject, "kind"> & { metadata: { name: string } }): Cell {
  return { link: { kind, name } };
}

export function ago(time: string | undefined, now: number): string | undefined {
  return time && `${formatAge(time, now)} ago`;
}

/** How long something took, or has taken so far. */
export function lasted(
  { startedAt, finishedAt }: { startedAt?: string; finishedAt?: string },
  now: number,
): string | undefined {
  if (startedAt === undefined || finishedAt === undefined) {
    return formatAge(startedAt, now) || undefined;
  }
  return formatDuration(Date.parse(finishedAt) - Date.parse(startedAt));
}
