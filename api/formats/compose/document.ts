import type { Path } from "../../schema/problem.ts";
import { fieldSchema, type JsonSchema, type Schema, typesOf } from "../../schema/schema.ts";
import { dig, isList, isObject, type JsonObject, omit, trusted } from "../../../system/json.ts";
import type { Warning } from "../diagnostic.ts";
import { honoured } from "../losses.ts";
import { readPlain } from "../scalars.ts";
import type { Source } from "../source.ts";
import { Spot } from "../spot.ts";
import { type FileFields, fileSchema } from "./file-schema.ts";
import type { Interpolator, LookUp } from "./interpolate.ts";
import { type ServiceFields, serviceSchema } from "./service-schema.ts";

/** What a file's variables and relative paths mean. */
export interface Scope {
  folder: string;
  lookUp: LookUp;
  interpolator: Interpolator;
}

/** What one file says, whole or about one service. Later layers override earlier ones. */
export interface Layer<T> {
  fields: T;
  spot: Spot;
  scope: Scope;
  /** The fields tagged `!reset` or `!override`, for which earlier layers do not count. */
  cuts: Path[];
}

/** Types can be decided only after interpolation, since `replicas: ${N}` is a number. */
const AS_TYPED: JsonSchema = { type: "string", nullable: true };
AS_TYPED.items = AS_TYPED.additionalProperties = AS_TYPED;

/** One Compose file. */
export class ComposeDocument {
  readonly #source: Source;
  readonly #spot: Spot;
  readonly #scope: Scope;

  constructor(source: Source, scope: Scope, warnings: Warning[]) {
    const content = source.read();
    this.#spot = new Spot(source, warnings);
    this.#scope = scope;
    if (!isObject(content)) throw this.#spot.refusal("a Compose file must be a mapping");
    if (!isObject(content["services"] ?? {}))
      throw this.#spot.at("services").refusal("must be a mapping from names to services");
    this.#source = source;
  }

  get serviceNames(): string[] {
    return Object.keys(dig(this.#source.read(), ["services"]) ?? {});
  }

  /** Everything but the services. */
  top(): Layer<FileFields> {
    const content = trusted<JsonObject>(this.#source.read(AS_TYPED));
    return this.#layer(fileSchema, omit(content, "services"), this.#spot);
  }

  /** With `only`, nothing is said about the service's other fields. */
  service(name: string, only?: readonly string[]): Layer<ServiceFields> | undefined {
    if (dig(this.#source.read(), ["services", name]) === undefined) return undefined;
    const given = this.#source.at(["services", name]).read(AS_TYPED);
    const spot = this.#spot.at("services", name);
    if (spot.tag === "!reset") return { fields: {}, spot, scope: this.#scope, cuts: [[]] };
    const wanted =
      only && isObject(given) ? Object.fromEntries(only.map((key) => [key, given[key]])) : given;
    return this.#layer(serviceSchema, wanted ?? {}, spot);
  }

  #layer<T>(schema: Schema<T>, given: unknown, root: Spot): Layer<T> {
    const { interpolator, lookUp } = this.#scope;
    const cuts: Path[] = [];
    const visit = (here: JsonSchema | undefined, value: unknown, path: Path): unknown => {
      const spot = root.at(...path);
      const { tag } = spot;
      if (tag === "!reset" || tag === "!override") cuts.push(path);
      if (tag === "!reset") return undefined;
      if (typeof value === "string") {
        const expanded = interpolator.expand(value, lookUp, spot);
        return typesOf(here).includes("string") ? expanded : readPlain(expanded, here, false);
      }
      if (isList(value)) return value.map((item, i) => visit(here?.items, item, [...path, i]));
      if (!isObject(value)) return value;
      return Object.fromEntries(
        Object.entries(value)
          .filter(([key]) => here?.properties === undefined || !key.startsWith("x-"))
          .map(([key, item]) => [key, visit(fieldSchema(here, key), item, [...path, key])] as const)
          .filter(([, item]) => item !== undefined),
      );
    };
    const fields = honoured(schema, visit(schema, given, []) ?? {}, root);
    return { fields, spot: root, scope: this.#scope, cuts };
  }
}
