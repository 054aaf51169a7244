import type { Command } from "commander";
import type { Selection } from "../../api/client/client.ts";
import type { Kind } from "../../api/objects/definition.ts";
import type { ApiObject } from "../../api/objects/meta.ts";
import { nameSelector } from "../../api/wire/selectors.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { aborted, withBackground } from "../../system/lifetime.ts";
import { badUsage, interruption } from "../exit.ts";
import { type SelectionFlags, withSelection } from "../flags.ts";
import { parseTargets, refIn, type Wanted } from "../kinds.ts";
import { Listing, type Row } from "../output/listing.ts";
import { listOf, type Printer, printerFor } from "../output/objects.ts";
import { note, print } from "../output/terminal.ts";
import { openSession, type Session } from "../session.ts";

export interface GetFlags extends SelectionFlags {
  output?: string;
  watch?: boolean;
  fieldSelector?: string;
  headers?: boolean;
  showLabels?: boolean;
  ignoreNotFound?: boolean;
}

export function withListing(command: Command): Command {
  return withSelection(command)
    .option("-o, --output <format>", "wide, json, yaml, name or jsonpath=TEMPLATE")
    .option("-w, --watch", "then print each change, until interrupted")
    .option("--no-headers", "leave out the headings");
}

export function define(command: Command): void {
  withListing(command)
    .argument("<target...>", "KIND [NAME...] or KIND/NAME...")
    .option(
      "--field-selector <fields>",
      "only objects with these fields, such as status.phase=Running",
    )
    .option("--show-labels", "add a column of labels")
    .option("--ignore-not-found", "what is not there is no error")
    .action(async (args: string[], flags: GetFlags) => {
      const session = await openSession(flags);
      await get(session, await parseTargets(session.client, args, flags), flags);
    });
}

/** `order` sorts a kind's rows, which otherwise come by name. */
export async function get(
  session: Session,
  wanted: readonly Wanted[],
  flags: GetFlags,
  order?: (a: ApiObject, b: ApiObject) => number,
): Promise<void> {
  const { client } = session;
  const printer = await printerFor(flags.output);
  const kinds = [...new Set(wanted.map(({ kind }) => kind))];
  const selection = {
    namespace: flags.allNamespaces ? undefined : session.namespace,
    labelSelector: flags.selector,
    fieldSelector: flags.fieldSelector,
  };
  const layout = {
    wide: flags.output === "wide",
    namespaces: flags.allNamespaces,
    headings: flags.headers,
    qualified: kinds.length > 1,
    labels: flags.showLabels,
  };
  const sorted = <T extends ApiObject>(objects: T[]): T[] =>
    order === undefined ? objects : objects.toSorted(order);
  const found = <T>(work: Promise<T>): Promise<T | undefined> =>
    ignoreErrors(flags.ignoreNotFound ? ["NotFound"] : [], work);

  if (flags.watch) {
    const [only] = wanted;
    if (only === undefined || wanted.length > 1) throw badUsage("-w takes one kind, or one object");
    const fieldSelector =
      [flags.fieldSelector, only.name && nameSelector(only.name)].filter(Boolean).join() ||
      undefined;
    return watch(
      session,
      only,
      { ...selection, fieldSelector },
      printer ?? new Listing(client, only.kind, layout),
      sorted,
      flags.output === "yaml",
    );
  }
  if (printer !== undefined) {
    const lists = await Promise.all(
      wanted.map(async ({ kind, name }) =>
        name === undefined
          ? sorted((await client.list(kind, selection)).items)
          : [(await found(client.get(kind, refIn(session, kind, name)))) ?? []].flat(),
      ),
    );
    const objects = lists.flat();
    const value =
      wanted.length === 1 && wanted[0]?.name !== undefined ? objects[0] : listOf(objects);
    if (value !== undefined) process.stdout.write(printer(value, objects));
    return;
  }

  let any = false;
  for (const kind of kinds) {
    const listing = new Listing(client, kind, layout);
    const lists = await Promise.all(
      wanted
        .filter((each) => each.kind === kind)
        .map(({ name }) =>
          found(
            listing.list(name === undefined ? selection : { namespace: session.namespace }, name),
          ),
        ),
    );
    const rows = sorted(lists.flatMap((list) => list?.items ?? []));
    if (rows.length > 0 && any) print("");
    if (rows.length > 0) listing.print(rows);
    any ||= rows.length > 0;
  }
  if (!any && !flags.ignoreNotFound) note(describeNone(kinds, selection.namespace));
}

function describeNone(kinds: readonly Kind[], namespace: string | undefined): string {
  const isInOne = namespace !== undefined && kinds.every(({ namespaced }) => namespaced);
  const what = kinds.length === 1 ? kinds[0]?.plural : "objects";
  return `No ${what} found${isInOne ? ` in namespace ${namespace}` : ""}.`;
}

/** It outlasts server restarts and compaction, and after either prints only what has changed. */
async function watch(
  { client }: Session,
  { kind }: Wanted,
  selection: Selection,
  view: Printer | Listing,
  sorted: <T extends ApiObject>(objects: T[]) => T[],
  separate: boolean,
): Promise<void> {
  const { informerFor } = await import("../watching.ts");
  const informer = informerFor<Row>(
    view instanceof Listing ? view.source : client,
    { ...kind, objectType: undefined },
    selection,
  );
  const show = (objects: Row[]): void => {
    if (view instanceof Listing) view.print(objects, true);
    else {
      for (const object of objects) {
        process.stdout.write(`${separate ? "---\n" : ""}${view(object, [object])}`);
      }
    }
  };
  await withBackground([(stop) => informer.run(stop)], interruption(), async (signal) => {
    await informer.until(() => true, signal);
    show(sorted(informer.list()));
    informer.onChange((after, before) => {
      if (!(view instanceof Listing)) show([after ?? before ?? []].flat());
      else if (after === undefined && before !== undefined) {
        show([{ ...before, cells: before.cells.with(1, "Deleted") }]);
      } else if (
        after !== undefined &&
        (before === undefined ||
          view.gist(after) !== view.gist(before) ||
          after.metadata.generation !== before.metadata.generation)
      ) {
        show([after]);
      }
    });
    await aborted(signal);
    signal.throwIfAborted();
  });
}
