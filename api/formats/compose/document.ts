import { didYouMean } from "../../schema/field-error.ts";
import type { Path } from "../../schema/field-error.ts";
import { fieldSchema, type JsonSchema, type Schema, typesOf } from "../../schema/schema.ts";
import {
  getPath,
  isList,
  isObject,
  type JsonObject,
  omit,
  unsafeCast,
} from "../../../system/json.ts";
import type { Warning } from "../diagnostic.ts";
import { parseSupported } from "../unsupported.ts";
import { AS_TYPED, readPlain } from "../scalars.ts";
import type { Source } from "../source.ts";
import { FieldLocation } from "../field-location.ts";
import { type FileFields, fileSchema } from "./file-schema.ts";
import type { Interpolator, LookUp } from "./interpolate.ts";
import { type ServiceFields, serviceSchema } from "./service-schema.ts";
import { EXTENSION } from "./shapes.ts";

/** What a file's variables and relative paths mean. */
export interface Scope {
  folder: string;
  lookUp: LookUp;
  interpolator: Interpolator;
}

/** What one file says, whole or about one service. Later layers override earlier ones. */
export interface Layer<T> {
  fields: T;
  location: FieldLocation;
  scope: Scope;
  /** The fields tagged `!reset` or `!override`, for which earlier layers do not count. */
  cuts: Path[];
}

/** One Compose file. */
export class ComposeDocument {
  readonly #source: Source;
  readonly #location: FieldLocation;
  readonly #scope: Scope;

  constructor(source: Source, scope: Scope, warnings: Warning[]) {
    const content = source.read();
    this.#location = new FieldLocation(source, warnings);
    this.#scope = scope;
    if (!isObject(content)) throw this.#location.refusal("a Compose file must be a mapping");
    if (!isObject(content["services"] ?? {})) {
      throw this.#location.at("services").refusal("must be a mapping from names to services");
    }
    this.#source = source;
  }

  get serviceNames(): string[] {
    return Object.keys(getPath(this.#source.read(), ["services"]) ?? {});
  }

  /** Everything but the services. */
  top(): Layer<FileFields> {
    const content = unsafeCast<JsonObject>(this.#source.read(AS_TYPED));
    return this.#layer(fileSchema, omit(content, "services"), this.#location);
  }

  /** With `only`, nothing is said about the service's other fields. */
  service(name: string, only?: readonly string[]): Layer<ServiceFields> | undefined {
    if (getPath(this.#source.read(), ["services", name]) === undefined) return undefined;
    const given = this.#source.at(["services", name]).read(AS_TYPED);
    const location = this.#location.at("services", name);
    if (location.tag === "!reset") return { fields: {}, location, scope: this.#scope, cuts: [[]] };
    const wanted =
      only && isObject(given) ? Object.fromEntries(only.map((key) => [key, given[key]])) : given;
    return this.#layer(serviceSchema, wanted ?? {}, location);
  }

  #layer<T>(schema: Schema<T>, given: unknown, root: FieldLocation): Layer<T> {
    const { interpolator, lookUp } = this.#scope;
    const cuts: Path[] = [];
    const visit = (here: JsonSchema | undefined, value: unknown, path: Path): unknown => {
      const location = root.at(...path);
      const { tag } = location;
      if (tag === "!reset" || tag === "!override") cuts.push(path);
      if (tag === "!reset") return undefined;
      if (typeof value === "string") {
        const expanded = interpolator.expand(value, lookUp, location);
        return typesOf(here).includes("string") ? expanded : readPlain(expanded, here, false);
      }
      if (isList(value)) return value.map((item, i) => visit(here?.items, item, [...path, i]));
      if (!isObject(value)) return value;
      for (const key of here?.properties?.[EXTENSION] === undefined ? [] : Object.keys(value)) {
        const hint = key !== EXTENSION && key.startsWith("x-o") ? didYouMean(key, [EXTENSION]) : "";
        if (hint !== "") location.at(key).warn(`is passed over${hint}`);
      }
      return Object.fromEntries(
        Object.entries(value)
          .filter(
            ([key]) => here?.properties === undefined || !key.startsWith("x-") || key === EXTENSION,
          )
          .map(([key, item]) => [key, visit(fieldSchema(here, key), item, [...path, key])] as const)
          .filter(([, item]) => item !== undefined),
      );
    };
    const fields = parseSupported(schema, visit(schema, given, []) ?? {}, root);
    return { fields, location: root, scope: this.#scope, cuts };
  }
}
