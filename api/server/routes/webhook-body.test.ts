import { expect, test } from "vitest";
import { variablesFrom } from "./webhook-body.ts";

test("numbers arrive as they were written, alone or inside other values", () => {
  const body = String.raw`{"id": 1234567890123456789, "v": [1.10, -2E+3, "3 \" 4"], "on": true, "no": null}`;
  const fields = { ID: "id", V: "v", FIRST: "v.0", TEXT: "v.2", ON: "on", NO: "no" };
  expect(variablesFrom(Buffer.from(body), fields)).toEqual({
    ID: "1234567890123456789",
    V: String.raw`[1.10,-2E+3,"3 \" 4"]`,
    FIRST: "1.10",
    TEXT: '3 " 4',
    ON: "true",
  });
});
