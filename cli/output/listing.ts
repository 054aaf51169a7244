import type { Client, Selection } from "../../api/client/client.ts";
import type { Cell, Kind } from "../../api/objects/definition.ts";
import type { ApiObject } from "../../api/objects/meta.ts";
import {
  type List,
  MediaType,
  pathOf,
  type Table,
  type WatchEvent,
} from "../../api/wire/messages.ts";
import { unsafeCast } from "../../system/json.ts";
import { byName } from "../../api/objects/order.ts";
import { Columns } from "./table.ts";
import { printRaw } from "./terminal.ts";

export interface Row extends ApiObject {
  cells: Cell[];
}

/** A kind as the server's own table shows it. It lists and watches like a client, with rows for objects. */
export class Listing {
  readonly #client: Client;
  readonly #kind: Kind;
  readonly #layout: {
    wide: boolean;
    namespaces: boolean;
    headings: boolean;
    qualified: boolean;
    labels: boolean;
  };
  readonly #columns = new Columns();
  #definitions: Table["columnDefinitions"] = [];
  #headed = false;

  constructor(
    client: Client,
    kind: Kind,
    layout: {
      wide?: boolean;
      namespaces?: boolean;
      headings?: boolean;
      qualified?: boolean;
      labels?: boolean;
    },
  ) {
    this.#client = client;
    this.#kind = kind;
    const {
      wide = false,
      namespaces = false,
      headings = true,
      qualified = false,
      labels = false,
    } = layout;
    this.#layout = { wide, namespaces: namespaces && kind.namespaced, headings, qualified, labels };
  }

  /** For an Informer. */
  get source(): Pick<Client, "list" | "watch"> {
    const list = (_: Kind, selection: Selection, options?: object): Promise<List<Row>> =>
      this.list(selection, undefined, options);
    const watch = async (
      kind: Kind,
      { namespace, ...selectors }: Selection,
      from: object,
      options?: object,
    ): Promise<AsyncIterable<WatchEvent<Row>>> => {
      const query = { ...selectors, ...from, watch: true, allowWatchBookmarks: true };
      return this.#events(
        await this.#client.transport.events({
          method: "GET",
          path: pathOf(kind, { namespace }),
          query,
          headers: { accept: MediaType.table },
          ...options,
        }),
      );
    };
    return unsafeCast<Pick<Client, "list" | "watch">>({ list, watch });
  }

  async list(
    { namespace, ...selectors }: Selection,
    name?: string,
    options?: object,
  ): Promise<List<Row>> {
    const table = await this.#client.request<Table>({
      method: "GET",
      path: pathOf(this.#kind, { namespace, name }),
      query: selectors,
      headers: { accept: MediaType.table },
      ...options,
    });
    return { metadata: table.metadata, items: byName(this.#rows(table)) };
  }

  /** With `more`, leaves room for the rows that a watch will add. */
  print(rows: readonly Row[], more: boolean = false): void {
    const { wide, namespaces, headings, qualified, labels } = this.#layout;
    const shown = <T>(cells: readonly T[]): T[] =>
      cells.filter((_, i) => wide || this.#definitions[i]?.priority === 0);
    const lines = rows.map(({ metadata, cells: [first, ...rest] }) => [
      ...(namespaces ? [metadata.namespace] : []),
      ...shown([
        qualified && first === metadata.name ? `${this.#kind.kind.toLowerCase()}/${first}` : first,
        ...rest,
      ]),
      ...(labels
        ? [
            Object.entries(metadata.labels ?? {})
              .map((entry) => entry.join("="))
              .join(),
          ]
        : []),
    ]);
    const titles = [
      ...(namespaces ? ["Namespace"] : []),
      ...shown(this.#definitions).map(({ name }) => name),
      ...(labels ? ["Labels"] : []),
    ];
    if (headings && !this.#headed) lines.unshift(titles.map((title) => title.toUpperCase()));
    if (more) {
      for (const [i, title] of titles.entries()) {
        this.#columns.reserve(i, { Name: 32, Phase: 9, Node: 12, Reason: 20 }[title] ?? 0);
      }
    }
    this.#headed = true;
    if (lines.length > 0) printRaw(this.#columns.format(lines).join("\n"));
  }

  /** What a row says, apart from how old it is. */
  gist({ cells }: Row): string {
    return JSON.stringify(
      cells.filter(
        (_, i) =>
          !/^(Age|Duration)$/.test(this.#definitions[i]?.name ?? "") &&
          (this.#layout.wide || this.#definitions[i]?.priority === 0),
      ),
    );
  }

  async *#events(events: AsyncIterable<WatchEvent<unknown>>): AsyncIterable<WatchEvent<Row>> {
    for await (const { type, object } of events) {
      yield {
        type,
        object: unsafeCast<Row>(
          type === "BOOKMARK" ? object : this.#rows(unsafeCast<Table>(object))[0],
        ),
      };
    }
  }

  #rows({ columnDefinitions, rows }: Table): Row[] {
    const { apiVersion, kind } = this.#kind;
    this.#definitions = columnDefinitions;
    return rows.map(({ cells, object: { metadata } }) => ({ apiVersion, kind, metadata, cells }));
  }
}
