import { setFlagsFromString } from "node:v8";

/** For the commands that run for months. Left to itself, V8 lets a heap grow to four times what is in use. */
export function limitHeapGrowth(): void {
  setFlagsFromString("--heap-growing-percent=50");
}
