import { type JsonSchema, typesOf } from "../schema/schema.ts";

const NULL = /^(|~|null|Null|NULL)$/;
const TRUE = /^(y|Y|yes|Yes|YES|true|True|TRUE|on|On|ON)$/;
const FALSE = /^(n|N|no|No|NO|false|False|FALSE|off|Off|OFF)$/;

function numberOf(text: string, octal: boolean): number | undefined {
  const digits = text.replaceAll(/(?<=\d)_(?=\d)/g, "");
  if (octal && /^0[0-7]+$/.test(digits)) return Number.parseInt(digits, 8);
  const value = /^(0x[\da-fA-F]+|0o[0-7]+|0b[01]+|[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?)$/.test(
    digits,
  )
    ? Number(digits)
    : Number.NaN;
  return Number.isFinite(value) ? value : undefined;
}

/**
 * What an unquoted scalar means, which the schema decides. Where text is wanted it stays as typed.
 * Otherwise it is read as kubectl reads it.
 */
export function readPlain(
  text: string,
  schema: JsonSchema | undefined,
  isMapValue: boolean,
): unknown {
  const types = typesOf(schema);
  const open = !types.includes("string");
  if (NULL.test(text)) return !open && isMapValue && !schema?.nullable ? "" : null;
  if (open || types.includes("boolean")) {
    if (TRUE.test(text)) return true;
    if (FALSE.test(text)) return false;
  }
  const numeric = open || types.includes("number") || types.includes("integer");
  return (
    (numeric ? numberOf(text, types.length === 0 || schema?.format === "file-mode") : undefined) ??
    text
  );
}

/** Types can be decided only after interpolation, since `replicas: ${N}` is a number. */
export const AS_TYPED: JsonSchema = { type: "string", nullable: true };
AS_TYPED.items = AS_TYPED.additionalProperties = AS_TYPED;
