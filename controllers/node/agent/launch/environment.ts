import { displayNameOf, type Task } from "../../../../api/objects/task.ts";
import type { Container } from "../../../../api/objects/task/container.ts";
import {
  expandVariables,
  formatReference,
  kindOfSource,
  parseTemplate,
  type Reference,
} from "../../../../api/objects/task/references.ts";
import { Label } from "../../../../api/objects/well-known.ts";
import { getOwn } from "../../../../system/json.ts";
import { StartError } from "../../runtime/runtime.ts";
import type { Inputs } from "../../state/assignment.ts";
import { configError } from "./inputs.ts";

export interface EnvSources {
  task: Task;
  inputs: Inputs;
  /** `node`, `ip` and `hostIP`. */
  facts: Record<string, string>;
  /** Paths and addresses that only the node knows, such as ORCH_OUTPUT. */
  provided: Record<string, string>;
}

/** A container's variables, each layer winning over those before it. Values are never read twice. */
export function environmentOf(container: Container, sources: EnvSources): Record<string, string> {
  const { task, inputs, provided } = sources;
  const labels = task.metadata.labels ?? {};
  const identity = {
    ORCH_PIPELINE_ID: labels[Label.pipeline],
    ORCH_RUN_ID: labels[Label.run],
    ORCH_TASK_ID: labels[Label.step] ?? displayNameOf(task),
    ORCH_TASK_IMAGE: task.spec.image ?? "",
    ORCH_NAMESPACE: task.metadata.namespace,
    ORCH_SLOT: labels[Label.deployment] && labels[Label.slot],
  };
  const budget = new TextBudget("its variables");
  const wholes = (container.envFrom ?? []).flatMap(({ secretRef, configMapRef, prefix = "" }) => {
    const data =
      getOwn(
        inputs.data,
        secretRef ? `secrets/${secretRef.name}` : `config/${configMapRef?.name}`,
      ) ?? {};
    return Object.entries(data).map(
      ([key, value]) => [budget.spend(prefix + key), budget.spend(decode(value))] as const,
    );
  });
  const given = Object.entries(container.env ?? {}).map(
    ([name, value]) => [name, resolve(value, sources, budget)] as const,
  );
  const layers = [
    ...Object.entries({ ...identity, ...provided }),
    ...Object.entries(task.spec.variables ?? {}),
    ...wholes,
    ...given,
  ];

  const variables = layers.filter((entry): entry is [string, string] => entry[1] !== undefined);
  const [binary] = variables.find(([, value]) => value.includes("\0")) ?? [];
  if (binary !== undefined) {
    throw new StartError(
      "task",
      "InvalidVariable",
      `variable ${binary} would hold a NUL character; mount the value as a file`,
    );
  }
  return Object.fromEntries(variables);
}

/** More than a kernel passes to a process. A short spec can name a large value thousands of times. */
const MAX_EXPANDED_CHARACTERS = 8 * 2 ** 20;

class TextBudget {
  readonly #what: string;
  #left = MAX_EXPANDED_CHARACTERS;

  constructor(what: string) {
    this.#what = what;
  }

  spend<T extends string | undefined>(text: T): T {
    this.#left -= text?.length ?? 0;
    if (this.#left >= 0) return text;
    throw new StartError(
      "task",
      "InvalidVariable",
      `${this.#what} expand past the limit of 8 MiB; mount large values as files`,
    );
  }
}

function decode(base64: string): string {
  return Buffer.from(base64, "base64").toString();
}

/** Undefined, so that the variable stays unset, if it is nothing but an optional reference that is missing. */
function resolve(template: string, sources: EnvSources, budget: TextBudget): string | undefined {
  const values = parseTemplate(template).map((piece) =>
    budget.spend(typeof piece === "string" ? piece : valueOf(piece, sources)),
  );
  return values.length === 1 ? values[0] : values.join("");
}

function valueOf(reference: Reference, { task, inputs, facts }: EnvSources): string | undefined {
  const written = formatReference(reference);
  if (reference.source === "task") {
    const { name, namespace = "", uid, labels, annotations } = task.metadata;
    const [, group, key = ""] = /^(labels|annotations)\.(.*)$/.exec(reference.fact) ?? [];
    return (
      (group === undefined
        ? getOwn({ name, namespace, uid, ...facts }, reference.fact)
        : getOwn(group === "labels" ? labels : annotations, key)) ?? ""
    );
  }
  if ("name" in reference) {
    const value = getOwn(
      getOwn(inputs.data, `${reference.source}/${reference.name}`),
      reference.key,
    );
    if (value !== undefined || reference.optional) return value && decode(value);
    const kind = kindOfSource(reference.source);
    throw configError(
      { kind, name: reference.name, problem: "KeyNotFound", key: reference.key },
      written,
    );
  }
  const value = getOwn(inputs.values, written);
  if (value !== undefined || reference.optional) return value;
  const why =
    reference.source === "tasks"
      ? `step ${reference.step} wrote no output ${reference.key}`
      : `neither the Run nor its pipeline has an object ${reference.key}`;
  throw new StartError("task", "UnresolvedReference", `${written} cannot be resolved: ${why}`);
}

/** The container with `$(NAME)` replaced in its arguments, if it asks for that. */
export function withExpandedArgs(container: Container, env: Record<string, string>): Container {
  if (container.expandArgs !== true) return container;
  const budget = new TextBudget("its arguments");
  const lookUp = (name: string): string[] | undefined => {
    const value = budget.spend(getOwn(env, name));
    return value === undefined ? undefined : [value];
  };
  const expand = (argument: string): string => expandVariables(argument, lookUp).join("");
  return {
    ...container,
    command: Array.isArray(container.command) ? container.command.map(expand) : container.command,
    args: container.args?.map(expand),
  };
}

/** Linux passes a program no longer argument or variable. */
const MAX_WORD_BYTES = 128 * 2 ** 10;

export function checkFitsKernel(
  { command = [], args = [] }: Container,
  env: Record<string, string>,
): void {
  const words = [
    ...[command, args].flat().map((text) => ({ what: "its command", text })),
    ...Object.entries(env).map(([name, value]) => ({
      what: `variable ${name}`,
      text: `${name}=${value}`,
    })),
  ];
  const long = words.find(({ text }) => Buffer.byteLength(text) >= MAX_WORD_BYTES);
  if (long === undefined) return;
  throw new StartError(
    "task",
    "StartFailed",
    `${long.what} is over Linux's limit of 128 KiB for one argument or variable; put it in a file`,
  );
}
