/** The least of 1, 2 or 5 times a power of ten that is no less than `value`. */
export function roundedUp(value: number): number {
  const power = 10 ** Math.floor(Math.log10(Math.max(1, value)));
  return power * ([1, 2, 5].find((factor) => factor * power >= value) ?? 10);
}

/** The line through the points and the area under it, in a box of `points.length` by 100. A gap stays one. */
export function pathsOf(
  points: readonly (number | null)[],
  top: number,
): { line: string; area: string } {
  const paths = { line: "", area: "" };
  for (let start = 0; start < points.length; start++) {
    let run = "";
    const from = start;
    for (let value = points[start]; typeof value === "number"; value = points[++start]) {
      const y = (100 - (100 * value) / top).toFixed(1);
      run += `${start},${y} ${start + 1},${y} `;
    }
    if (run === "") continue;
    paths.line += `M${run}`;
    paths.area += `M${from},100 ${run}${start},100Z`;
  }
  return paths;
}
