import { unsafeCast } from "../../../system/json.ts";
import type { Column, Definition } from "../../objects/definition.ts";
import { Events } from "../../objects/event.ts";
import type { ApiObject } from "../../objects/meta.ts";
import { prune } from "../../schema/prune.ts";
import { formatAge } from "../../schema/units.ts";
import type { ListMetadata } from "../../wire/messages.ts";
import { ApiError } from "../../wire/status.ts";
import type { Call } from "../call.ts";

/** How objects are put into a reply. */
export interface View {
  one(object: ApiObject): unknown;
  many(objects: ApiObject[], metadata: ListMetadata): unknown;
}

/** A custom object is shown in the version that was asked for, with that version's defaults. */
export function inVersion(definition: Definition, object: ApiObject): ApiObject {
  if (!definition.custom) return object;
  return {
    ...unsafeCast<ApiObject>(prune(definition.schema, object).value),
    apiVersion: definition.apiVersion,
  };
}

export function viewFor(call: Call, definition: Definition, now: () => number): View {
  const offers = (call.header("accept") ?? "*/*")
    .split(",")
    .filter((offer) => /^\s*(application\/json|application\/\*|\*\/\*)/.test(offer));
  if (offers.length === 0) {
    throw new ApiError("NotAcceptable", "this server answers only in application/json");
  }
  if (offers[0]?.includes("as=Table")) {
    return tableView(definition, call.query.get("includeObject"), now);
  }
  return {
    one: (object) => inVersion(definition, object),
    many: (objects, metadata) => ({
      apiVersion: definition.apiVersion,
      kind: `${definition.kind}List`,
      metadata,
      items: objects.map((object) => inVersion(definition, object)),
    }),
  };
}

function tableView(definition: Definition, includeObject: string | null, now: () => number): View {
  const columns = columnsOf(definition);
  const columnDefinitions = columns.map(({ name, wide }) => ({
    name,
    type: "string",
    format: name === "Name" ? "name" : "",
    description: "",
    priority: wide ? 1 : 0,
  }));
  const many = (objects: ApiObject[], metadata: ListMetadata): unknown => ({
    apiVersion: "meta.k8s.io/v1",
    kind: "Table",
    metadata,
    columnDefinitions,
    rows: objects
      .map((stored) => inVersion(definition, stored))
      .map((object) => ({
        cells: columns.map((column) => column.cell(object, now()) ?? ""),
        object:
          includeObject === "Object"
            ? object
            : {
                apiVersion: "meta.k8s.io/v1",
                kind: "PartialObjectMetadata",
                metadata: object.metadata,
              },
      })),
  });
  return {
    many,
    one: (object) => many([object], { resourceVersion: object.metadata.resourceVersion }),
  };
}

function columnsOf(definition: Definition): Column<ApiObject>[] {
  const own = definition.columns ?? [];
  const name: Column<ApiObject> = { name: "Name", cell: ({ metadata }) => metadata.name };
  const age: Column<ApiObject> = {
    name: "Age",
    cell: ({ metadata }, now) => formatAge(metadata.creationTimestamp, now),
  };
  if (definition === Events) return [...own, { ...name, wide: true }];
  if (definition.custom && own.length > 0) return [name, ...own];
  return [name, ...own.filter(({ wide }) => !wide), age, ...own.filter(({ wide }) => wide)];
}
