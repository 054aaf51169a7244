import { type Command, Option } from "commander";
import { BUILT_INS } from "../../api/objects/built-ins.ts";
import type { Kind } from "../../api/objects/definition.ts";
import { didYouMean } from "../../api/schema/field-error.ts";
import { toJsonSchema } from "../../api/schema/publish.ts";
import { type JsonSchema, typesOf } from "../../api/schema/schema.ts";
import { getOwn } from "../../system/json.ts";
import { badUsage } from "../exit.ts";
import { type ClusterFlags, withCluster } from "../flags.ts";
import { builtInNamed, kindsNamed } from "../kinds.ts";
import { toJson } from "../output/objects.ts";
import { print } from "../output/terminal.ts";
import { wrap } from "../output/wrap.ts";
import { publishedSchema } from "../../api/client/discovery.ts";
import { openSession } from "../session.ts";

interface Flags extends ClusterFlags {
  output?: string;
  recursive?: boolean;
}

const DRAFT = "http://json-schema.org/draft-07/schema#";

export function define(command: Command): void {
  withCluster(command)
    .argument("[field]", "a kind, or a field of one such as task.spec.backoff")
    .option("--recursive", "list the fields of fields, without descriptions")
    .addOption(
      new Option(
        "-o, --output <format>",
        "a JSON Schema for editors: of the kind, or with none, of every built-in kind",
      ).choices(["json-schema"]),
    )
    .action(explain);
}

/** Built-in kinds need no server. */
async function find(word: string, flags: Flags): Promise<{ kind: Kind; schema: JsonSchema }> {
  const builtIn = builtInNamed(word);
  if (builtIn !== undefined) return { kind: builtIn, schema: builtIn.schema };
  const { client } = await openSession(flags);
  const [kind] = await kindsNamed(client, word);
  if (kind === undefined) throw badUsage(`there is no kind "${word}"`);
  return { kind, schema: (await publishedSchema(client, kind)) ?? {} };
}

function manifestSchema({ apiVersion, kind }: Kind, schema: JsonSchema): object {
  const properties = {
    ...schema.properties,
    apiVersion: { type: "string", enum: [apiVersion] },
    kind: { type: "string", enum: [kind] },
  } satisfies JsonSchema["properties"];
  return toJsonSchema({
    ...schema,
    properties,
    required: ["apiVersion", "kind", ...(schema.required ?? [])],
  });
}

function fieldsOf(schema: JsonSchema): JsonSchema {
  if (schema.properties) return schema;
  const inner =
    typeof schema.additionalProperties === "object" ? schema.additionalProperties : schema.items;
  return inner === undefined ? schema : fieldsOf(inner);
}

function typeOf(schema: JsonSchema): string {
  const names = typesOf(schema).map((type) => {
    if (type === "array") return `[]${typeOf(schema.items ?? {})}`;
    return type === "object" && typeof schema.additionalProperties === "object"
      ? `map[string]${typeOf(schema.additionalProperties)}`
      : type;
  });
  return names.join(" | ") || "any";
}

function fieldLines(parent: JsonSchema, recursive: boolean, indent: string): string[] {
  const { properties = {}, required = [] } = fieldsOf(parent);
  return Object.entries(properties).flatMap(([name, schema]) => [
    `${indent}${name} <${typeOf(schema)}>${required.includes(name) ? " required" : ""}`,
    ...(recursive
      ? fieldLines(schema, true, `${indent}  `)
      : [...wrap(textOf(schema), `${indent}  `), ""]),
  ]);
}

function textOf({ description = "", enum: values }: JsonSchema): string {
  return values === undefined
    ? description
    : `${description} One of: ${values.filter(Boolean).map(String).join(", ")}.`;
}

async function explain(field: string | undefined, flags: Flags): Promise<void> {
  if (field === undefined) {
    if (flags.output === undefined) {
      throw badUsage("name a kind or a field, as in `orchctl explain task.spec`");
    }
    const kinds = BUILT_INS.filter(({ serverMade }) => !serverMade);
    const cases = kinds.map(
      (kind) =>
        [
          [
            "if",
            { properties: { apiVersion: { const: kind.apiVersion }, kind: { const: kind.kind } } },
          ],
          ["then", manifestSchema(kind, kind.schema)],
        ] as const,
    );
    return void process.stdout.write(
      toJson({
        $schema: DRAFT,
        title: "orchctl manifests",
        type: "object",
        required: ["apiVersion", "kind"],
        allOf: cases.map((entries) => Object.fromEntries<object>(entries)),
      }),
    );
  }
  const [word = "", ...path] = field.split(".");
  const { kind, schema: root } = await find(word, flags);
  const schema = path.reduce((parent, name) => {
    const { properties = {} } = fieldsOf(parent);
    const child = getOwn(properties, name);
    if (child === undefined) {
      throw badUsage(
        `there is no field "${name}" there${didYouMean(name, Object.keys(properties))}`,
      );
    }
    return child;
  }, root);
  if (flags.output !== undefined) {
    return void process.stdout.write(
      toJson({
        $schema: DRAFT,
        ...(path.length === 0 ? manifestSchema(kind, schema) : toJsonSchema(schema)),
      }),
    );
  }

  const fields = fieldLines(schema, flags.recursive === true, "  ");
  const heading = [
    `KIND:     ${kind.kind}`,
    `VERSION:  ${kind.apiVersion}`,
    ...(path.length > 0 ? [`FIELD:    ${path.join(".")} <${typeOf(schema)}>`] : []),
  ];
  print(
    [
      ...heading,
      "",
      ...wrap(textOf(schema), "  "),
      ...(fields.length > 0 ? ["", "FIELDS:", ...fields] : []),
    ]
      .join("\n")
      .trimEnd(),
  );
}
