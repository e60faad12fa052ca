-- For wrk: sends the requests in a file in turn, and prints its figures as JSON.
local requests, sent = {}, 0

function init(arguments)
  for each in io.open(arguments[1], "rb"):read("*a"):gmatch(".-\r\n\r\n") do
    table.insert(requests, each)
  end
end

function request()
  sent = sent + 1
  return requests[sent % #requests + 1]
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"rate": %f, "p50_s": %f, "p99_s": %f, "errors": %d}',
    summary.requests / summary.duration * 1e6,
    latency:percentile(50) / 1e6,
    latency:percentile(99) / 1e6,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout
  ))
end
