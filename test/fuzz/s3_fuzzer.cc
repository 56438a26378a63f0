// An answer from S3: the input is its Date header, a newline, and its body. A listing that is cut
// short must not pass for a whole one, and an error's code must be fit to show.
#include "images/remote/s3_answers.h"
#include "images/util/text.h"
#include "test/fuzz/exercise.h"

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  using namespace memimg;
  std::string_view input(data, size);
  HttpResponse response;
  response.headers["date"] = take_until(input, '\n');
  response.body = input;
  for (const char character : s3_error_code(response))
    fuzz::require(character > ' ' && character <= '~');

  const std::optional<S3Page> page = S3Page::parse(response);
  if (!page) return 0;
  for (const S3Entry& entry : page->entries) fuzz::require(!entry.key.empty());
  response.body.resize(response.body.find("</ListBucketResult>"));
  fuzz::require(!S3Page::parse(response));
  return 0;
}
