import { Document, type Scalar, visit } from "yaml";
import { type ApiObject, titleOf } from "../../api/objects/meta.ts";
import { badUsage } from "../exit.ts";
import { sanitize } from "./terminal.ts";

/** What some version of YAML would take for something other than text. */
const AMBIGUOUS =
  /^(y|n|yes|no|on|off|true|false|null|~|<<|=|[-+]?\.(inf|nan)|[-+.]?\d[-+\d_.:a-foxetz ]*)$/i;

export function toYaml(value: unknown): string {
  const document = new Document(value, { aliasDuplicateObjects: false });
  visit(document, {
    Scalar(_, node: Scalar) {
      if (
        typeof node.value === "string" &&
        (AMBIGUOUS.test(node.value) || sanitize(node.value) !== node.value)
      ) {
        node.type = "QUOTE_DOUBLE";
      }
    },
  });
  // What is left to escape is inside double quotes, where an escape means the same.
  return sanitize(document.toString({ lineWidth: 0, doubleQuotedAsJSON: true }));
}

export function toJson(value: unknown): string {
  return `${sanitize(JSON.stringify(value, undefined, 2))}\n`;
}

export function listOf(items: readonly unknown[]): object {
  return { apiVersion: "v1", kind: "List", metadata: {}, items };
}

/** Turns one object, or a List of them, into text. */
export type Printer = (value: object, objects: readonly ApiObject[]) => string;

/** The printer for `-o`, or undefined for the formats that are tables. */
export async function printerFor(format: string | undefined): Promise<Printer | undefined> {
  if (format === undefined || format === "wide") return undefined;
  if (format === "json") return toJson;
  if (format === "yaml") return toYaml;
  if (format === "name") {
    return (_, objects) => objects.map((object) => `${sanitize(titleOf(object))}\n`).join("");
  }
  if (!format.startsWith("jsonpath=")) {
    throw badUsage(`-o must be wide, json, yaml, name or jsonpath=TEMPLATE, not "${format}"`);
  }
  const render = (await import("./json-path-template.ts")).compileTemplate(
    format.slice("jsonpath=".length),
  );
  // A script gets the value exactly as it is.
  return (value) => (process.stdout.isTTY ? sanitize(render(value)) : render(value));
}
