import { Pipelines } from "../objects/pipeline.ts";
import type { Step } from "../objects/pipeline/spec.ts";
import { variablesSchema } from "../objects/task/env.ts";
import { commandSchema } from "../objects/task/probe.ts";
import { formatTemplate } from "../objects/task/references.ts";
import { validate } from "../schema/validate.ts";
import {
  didYouMean,
  duplicates,
  type Path,
  type FieldError,
  problemIf,
} from "../schema/field-error.ts";
import { duration } from "../schema/scalars.ts";
import {
  count,
  union,
  boolean,
  array,
  object,
  type Schema,
  string,
  strings,
} from "../schema/schema.ts";
import { mapValues, getOwn, unsafeCast } from "../../system/json.ts";
import { diagnosticsFor, InvalidInput } from "./diagnostic.ts";
import { built, type Manifest } from "./manifest.ts";
import { pipelineNameOf, slugs } from "./names.ts";
import type { Source } from "./source.ts";

/** A document's value, which has to fit `schema` exactly. */
function readStrictly<T>(source: Source, schema: Schema<T>): T {
  const { value, problems, unknown } = validate(schema, source.read(schema));
  refuse(source, [...unknown, ...problems]);
  return unsafeCast<T>(value);
}

function refuse(source: Source, problems: readonly FieldError[]): void {
  if (problems.length > 0) throw new InvalidInput(diagnosticsFor(source, problems));
}

/** `fields` maps a step's fields back to those of the file. */
function pipelineOf(
  source: Source,
  prefix: Path,
  tasks: Step[],
  fields: Record<string, string>,
): Manifest {
  const { apiVersion, kind } = Pipelines;
  return built(
    { apiVersion, kind, metadata: { name: pipelineNameOf(source.file) }, spec: { tasks } },
    ([, , index, field, ...rest]) =>
      source.locate(
        index === undefined
          ? prefix
          : [...prefix, index, getOwn(fields, String(field)) ?? field ?? "", ...rest],
      ),
  );
}

function named(
  written: string,
  names: ReadonlyMap<string, string>,
): Pick<Step, "name" | "displayName"> {
  const name = names.get(written) ?? written;
  return { name, displayName: name === written ? undefined : written };
}

const nameText = string("", { minLength: 1, maxLength: 253 });

const gopherSchema = object(
  "",
  {
    version: string(""),
    tasks: array(
      "",
      object(
        "",
        { name: nameText, runner: string(""), command: commandSchema, cleanup: boolean("") },
        ["name", "runner"],
      ),
      { minItems: 1 },
    ),
  },
  ["tasks"],
);

/** The Gopher task file: containers that all start at once, and that stay unless told otherwise. */
export function fromGopher(source: Source): Manifest {
  const { tasks } = readStrictly(source, gopherSchema);
  refuse(
    source,
    duplicates(
      tasks,
      ({ name }) => name,
      (i) => ["tasks", i, "name"],
    ),
  );
  const names = slugs(
    tasks.map(({ name }) => name),
    63,
  );
  const steps = tasks.map(({ name, runner, command, cleanup }) => ({
    ...named(name, names),
    image: runner,
    args: typeof command === "string" ? ["sh", "-c", command] : command,
    cleanup: cleanup ? "OnSuccess" : false,
  }));
  return pipelineOf(source, ["tasks"], steps, { image: "runner", args: "command" });
}

const entriesSchema = array(
  "",
  object(
    "",
    {
      id: nameText,
      command: commandSchema,
      retries: count(""),
      dependsOn: union("", string(""), strings("")),
      timeout: duration("", 1),
      env: variablesSchema(""),
      workingDir: string(""),
    },
    ["id", "command"],
  ),
  { minItems: 1 },
);

/** A task list: shell commands for the host, bare or under `tasks`. */
export function fromTaskList(source: Source): Manifest {
  const bare = Array.isArray(source.read());
  const prefix = bare ? [] : ["tasks"];
  const entries = bare
    ? readStrictly(source, entriesSchema)
    : readStrictly(source, object("", { tasks: entriesSchema }, ["tasks"])).tasks;
  const ids = entries.map(({ id }) => id);
  const names = slugs(ids, 63);
  const strays = entries.flatMap(({ dependsOn = [] }, i) =>
    [dependsOn]
      .flat()
      .flatMap((id, j) => (names.has(id) ? [] : [{ id, path: [...prefix, i, "dependsOn", j] }])),
  );
  refuse(source, [
    ...duplicates(
      ids,
      (id) => id,
      (i) => [...prefix, i, "id"],
    ),
    ...strays
      .slice(0, 20)
      .flatMap(({ id, path }) =>
        problemIf(true, path, `there is no task "${id}"${didYouMean(id, ids)}`),
      ),
  ]);
  const steps = entries.map(({ id, dependsOn, env, ...rest }) => ({
    ...named(id, names),
    ...rest,
    env: env && mapValues(env, (value) => formatTemplate([value])),
    dependsOn:
      dependsOn === undefined
        ? undefined
        : [dependsOn].flat().map((other) => names.get(other) ?? other),
  }));
  return pipelineOf(source, prefix, steps, { name: "id" });
}
