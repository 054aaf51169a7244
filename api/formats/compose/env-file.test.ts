import * as fc from "fast-check";
import { expect, test } from "vitest";
import { convert } from "../../../test/support/formats.ts";
import { holds, soupOf } from "../../../test/support/property.ts";
import { InvalidInput } from "../diagnostic.ts";

const project = "services: {web: {image: a, env_file: app.env}}";

test("any env file is read, or refused with its line", () =>
  holds(
    fc.asyncProperty(
      soupOf(
        "A",
        "B",
        "=",
        ":",
        "\n",
        "\r\n",
        '"',
        "'",
        "\\",
        "#",
        " ",
        "export ",
        "$",
        "${",
        "}",
        ":-",
        "__proto__",
      ),
      async (text) => {
        const outcome = await convert(project, { files: { "app.env": text } }).catch(
          (error) => error,
        );
        expect(
          outcome instanceof Error && !(outcome instanceof InvalidInput) ? outcome : undefined,
        ).toBeUndefined();
      },
    ),
  ));

test("lines that double each other are refused", async () => {
  const lines = Array.from({ length: 60 }, (_, i) => `V${i + 1}=\${V${i}}\${V${i}}`);
  await expect(
    convert(project, { files: { "app.env": ["V0=x", ...lines].join("\n") } }),
  ).rejects.toThrow(/limit/);
});
