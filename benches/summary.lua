-- Arguments: none, or a way to pick ("random", or "once" for each in turn), a header's name and a file of its values.
local requests, used = {}, 0

local function random()
  return requests[math.random(#requests)]
end

-- When the values run out, the bare request is refused, which voids the round.
local function once()
  used = used + 1
  return requests[used] or wrk.format()
end

-- BODY in the environment makes each request a POST.
wrk.body = os.getenv("BODY")
wrk.method = wrk.body and "POST" or "GET"

function init(arguments)
  if not arguments[1] then return end
  for value in io.lines(arguments[3]) do
    requests[#requests + 1] = wrk.format(nil, nil, { Host = wrk.headers.Host, [arguments[2]] = value })
  end
  request = arguments[1] == "once" and once or random
end

-- wrk calls this once, at the end. There is no per-response hook, because one would slow the load.
function done(summary, latency)
  local e = summary.errors
  io.write(string.format(
    '{"requests": %d, "bytes": %d, "microseconds": %d, "failures": %d, "p99": %d}\n',
    summary.requests, summary.bytes, summary.duration,
    e.connect + e.read + e.write + e.status + e.timeout, latency:percentile(99)))
end
