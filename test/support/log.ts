import { consoleLog } from "../../system/log.ts";

/** Prints only errors, since tests provoke warnings on purpose. */
export const testLog = { ...consoleLog, warn: () => {}, child: () => testLog };
